"""Checkpoints of the first format resume. Release 440a589 wrote those in `checkpoints/`, by running this file."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import ppl_doubletree as dt

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
FOLDER = Path(__file__).parent / "checkpoints"
MODELS = {
    "auto": {"preset": "paper", "n_classes": "auto", "max_classes": 3},
    "uneven": {"preset": "two-stage", "n_classes": {"a": 1, "b": 2}, "covariates": ["age"], "reporting_offsets": True},
    "sparse": {"preset": "paper", "n_classes": "sparse", "max_classes": 2},
}


def fit(name, path, draws, **options):
    row = np.arange(24)
    frame = pd.DataFrame({"id": row, "domain": np.array(list("uvw"))[row % 3], "cause": np.array(list("ab"))[row % 2]})
    frame = frame.assign(age=row % 2 * 8.0 + row // 2 % 2 * 4 + 30, cough=row // 2 % 2, fever=(row % 5 < 2).astype(int))
    deaths = dt.Deaths.from_frame(frame, covariates=["age"]).hide("w")
    settings = {"chains": 2, "warmup": 3, "thin": 1, "inner_steps": 1, "restarts": 1, "max_sweeps": 5}
    return dt.DoubleTree(**MODELS[name], **options).fit(
        deaths, method="gibbs", draws=draws, checkpoint=path, **settings
    )


@pytest.mark.parametrize("name", ["auto", "uneven"])
def test_a_released_run_is_extended(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.pt", tmp_path)
    with pytest.raises(dt.InputError, match="other deaths, options or settings"):
        fit(name, path, 6, csmf_prior=2.0)
    earlier = torch.load(path, weights_only=True)["kept"][0].numpy()
    drawn = fit(name, path, 6).groups["posterior"].csmf.values
    assert drawn.shape[1] == 6 and np.array_equal(drawn[:, :4], earlier)
    assert np.array_equal(fit(name, path, 7).groups["posterior"].csmf.values[:, :6], drawn)


def test_one_that_held_k_fixed_is_not_mixed_with_draws_of_k(tmp_path):
    with pytest.raises(dt.InputError, match="another posterior"):
        fit("sparse", shutil.copy(FOLDER / "sparse.pt", tmp_path), 6)


def test_a_tree_with_other_lengths_is_another_run(tmp_path):
    edges, path = [("root", "a"), ("root", "b")], tmp_path / "run.pt"
    fit("uneven", path, 4, cause_tree=dt.Tree.from_edges(edges))
    with pytest.raises(dt.InputError, match="other deaths, options or settings"):
        fit("uneven", path, 4, cause_tree=dt.Tree.from_edges(edges, {"a": 3.0, "b": 1.0}))


if __name__ == "__main__":
    for kind in MODELS:
        fit(kind, FOLDER / f"{kind}.pt", 4)
