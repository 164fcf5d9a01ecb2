"""Each tutorial runs from top to bottom, and shows what its prose says."""

import nbformat
import pytest

from docsite.tutorials import TUTORIALS, executed

CLAIMS = {
    "analyst": """
from pathlib import Path
assert "Demo Bay" in Path("results/report.html").read_text("utf-8") and Path("results/codebook.csv").exists()
assert "999" in " ".join(fit.notes) and "Kept as real numbers: in 'age_adult', 88" in " ".join(fit.notes)
found = fit.csmf().query("domain == 'Demo Bay'").set_index("cause")
assert (found["mean"] - truth.loc["Demo Bay"]).abs().max() < 0.03
assert ours.csmf_accuracy > guess.csmf_accuracy + 0.08
""",
    "methodologist": """
assert slope(my_step_1c(given, q)) < 1e-10 < 1 < slope(q)
assert all((trace.diff() > -1e-8).all() for _, trace, _ in runs) and abs(runs[0][1][-1] - runs[1][1][-1]) > 1
assert (in_target(printed)["mean"] - in_target(engine)["mean"]).abs().max() < 1e-3
assert any("starved" in text for text in engine.warnings) and fits["Gibbs"].diagnostics["converged"]
means = pd.DataFrame({name: in_target(fit)["mean"] for name, fit in fits.items()})
assert means[["EP", "NUTS"]].sub(means.Gibbs, axis=0).abs().max().max() < 0.02
assert means.CAVI.rabies < means.Gibbs.rabies / 2
""",
    "researcher": """
slopes = fits["With altitude"].new_sites().query("site == 'slope'").set_index("entry")["mean"]
assert slopes.malaria < slopes.drop("malaria").min() - 1
rates = fits["With altitude and the test"].new_sites().query("site == 'positive_rate'")["mean"]
assert np.allclose(rates, [0.9, 0.1, 0.1], atol=0.06)
width = (target.upper - target.lower).groupby(level=0).mean()
assert 0.35 < width["With altitude"] / width["Built-in model"] < 0.65
assert np.allclose(target["mean"]["With altitude and the test"], target["mean"]["The same, by Gibbs"], atol=0.02)
""",
    "gpu_and_cluster": """
assert gap < on_cpu.csmf().sd.mean() / 10
assert study.groupby("interviews").accuracy.mean().is_monotonic_increasing
assert resumed.csmf().equals(unbroken.csmf())
""",
}


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("cluster" in name)) for name in TUTORIALS]
)
def test_a_tutorial_runs_and_is_committed_with_its_pictures(name):
    committed = nbformat.read(TUTORIALS[name], as_version=4)
    assert pictures(executed(TUTORIALS[name], then=CLAIMS[name])) == pictures(committed) > 0
