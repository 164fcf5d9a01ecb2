import subprocess
import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import ppl_doubletree as dt
from ppl_doubletree.report.grid import Grid
from tests.report import small_fits
from tests.report.small_fits import CAUSES, TARGET

FIT_PLOTS = ["csmf", "death_counts", "profiles", "class_weights", "dissimilarity", "slab_probabilities", "elbo"]


def names(labels):
    return [label.get_text() for label in labels]


def cells(figure):
    """A heat map, labelled by its own axes."""
    axes = figure.axes[0]
    values = axes.images[0].get_array().astype(float).filled(np.nan)
    columns = names(axes.get_xticklabels())
    return pd.DataFrame(values, names(axes.get_yticklabels()), columns if len(columns) == values.shape[1] else None)


def line(axes, label):
    return next(own for own in axes.lines if own.get_label() == label)


def assert_drawn_whole(figure):
    figure.canvas.draw()
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(box.x0, box.y0, width - box.x1, height - box.y1) >= 0
    assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$" in text.get_text())


@pytest.mark.parametrize("make", [small_fits.usual, small_fits.bare, small_fits.uneven])
@pytest.mark.parametrize("name", FIT_PLOTS)
def test_nothing_is_cut_off_or_read_as_mathematics(name, make):
    assert_drawn_whole(getattr(dt.plots, name)(make()))


@pytest.mark.parametrize("name", ["scores", "confusion", "calibration"])
def test_nor_in_an_evaluation(name):
    assert_drawn_whole(getattr(dt.plots, name)(small_fits.evaluation()))


def test_a_saved_fit_is_plotted_without_pyplot_torch_or_changed_settings(tmp_path):
    small_fits.bare().save(tmp_path / "fit.nc")
    code = (
        "import sys, matplotlib, ppl_doubletree as dt; from ppl_doubletree.report.page import fit_report\n"
        "matplotlib.rcParams['font.size'] = 20; before = dict(dict.items(matplotlib.rcParams))\n"
        "fit = dt.load(sys.argv[1]); fit_report(fit); assert dt.plots.csmf(fit)._repr_png_().startswith(b'\\x89PNG')\n"
        "assert not {'torch', 'matplotlib.pyplot'} & set(sys.modules)\n"
        "assert before == dict(dict.items(matplotlib.rcParams))"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"], check=True)


def test_csmf_marks_stand_beside_their_names():
    fit, truth = small_fits.usual(), pd.DataFrame([[0.5, 0.3, 0.2]], [TARGET], [CAUSES[1], CAUSES[0], "new"])
    (axes,) = dt.plots.csmf(fit, truth=truth, level=0.5).axes
    causes = names(axes.get_yticklabels())
    table = fit.csmf(0.5).query("domain == @TARGET").set_index("cause").reindex(causes)
    assert causes[-1] == "new"
    assert table["mean"][:-1].is_monotonic_decreasing
    np.testing.assert_allclose(line(axes, "estimate").get_xdata(), table["mean"])
    np.testing.assert_allclose(np.array(axes.collections[1].get_segments()[:4])[..., 0], table[["lower", "upper"]][:4])
    np.testing.assert_allclose(line(axes, "truth").get_xdata(), truth.iloc[0].reindex(causes, fill_value=0))

    (axes,) = dt.plots.csmf(fit, truth=truth, rolled_up=True).axes
    rolled = dict(zip(names(axes.get_yticklabels()), line(axes, "truth").get_xdata(), strict=True))
    assert rolled == pytest.approx({"Group": 0.8, CAUSES[2]: 0, CAUSES[3]: 0, "new": 0.2})


def test_death_counts_are_those_of_the_data():
    deaths = small_fits.deaths().hide(TARGET).to_frame()
    counts = pd.crosstab(deaths.cause.astype(object).fillna("(cause unknown)"), deaths.domain)
    drawn = cells(dt.plots.death_counts(small_fits.usual()))
    np.testing.assert_array_equal(drawn, counts.loc[drawn.index, drawn.columns])


def test_profiles_show_only_real_classes():
    fit = small_fits.uneven()
    real = fit.profiles().stack(column=["cause", "class"]).dropna("column").to_pandas()
    np.testing.assert_allclose(cells(dt.plots.profiles(fit)), real)
    assert set(cells(dt.plots.profiles(fit, symptoms=3)).index) == set(real.var(axis=1).nlargest(3).index)


def test_class_weights_are_the_widths_of_the_bars():
    fit = small_fits.uneven()
    bars = dt.plots.class_weights(fit).axes[0].collections
    widths = np.array([[np.ptp(path.vertices[:, 0]) for path in own.get_paths()] for own in bars])
    np.testing.assert_allclose((widths / widths.sum(0)).T.reshape(2, 3, 3), fit.class_weights().fillna(0), atol=1e-9)


def test_distances_and_slabs_are_the_fits():
    fit = small_fits.usual()
    distances = fit.dissimilarity().pivot(index="cause", columns="source", values="distance")
    for plot, table in ((dt.plots.dissimilarity, distances), (dt.plots.slab_probabilities, fit.slab_probabilities())):
        drawn = cells(plot(fit))
        np.testing.assert_allclose(drawn, table.loc[drawn.index, drawn.columns])
        assert cells(plot(small_fits.uneven())).isna().all(axis=1).to_dict() == {"a": True, "domain": False}
    np.testing.assert_allclose(cells(dt.plots.dissimilarity(fit, "NA"))[TARGET], distances["NA"][drawn.index])


def test_each_stage_of_the_elbo_has_its_panel():
    fit = small_fits.usual()
    traces = [axes.lines[0].get_ydata() for axes in dt.plots.elbo(fit).axes]
    assert list(map(len, traces)) == fit.diagnostics["stage_sweeps"]
    np.testing.assert_array_equal(np.concatenate(traces), fit.elbo())
    empty = dt.plots.elbo(replace(fit, tables=fit.tables.isel(sweep=slice(0))))
    assert "This fit has no ELBO trace." in names(empty.texts)


def test_evaluation_plots_agree_with_a_count_by_hand():
    probability = np.repeat([[0.85, 0.15, 0, 0], [0.5, 0.5, 0, 0]], 20, axis=0)
    truth = np.repeat([0, 1, 1], [15, 5, 20])
    evaluation = replace(small_fits.evaluation(), truth=truth, probabilities={"two-stage": probability})
    drawn = cells(dt.plots.confusion(evaluation))
    np.testing.assert_allclose(drawn.iloc[:2, :2], [[1, 0], [15 / 25, 10 / 25]])
    assert drawn.iloc[2:].isna().all(axis=None)
    curve = line(dt.plots.calibration(evaluation).axes[0], "two-stage")
    np.testing.assert_allclose(curve.get_xydata(), [[0.5, 0.5], [0.85, 0.75]])
    mean = line(dt.plots.scores(evaluation).axes[0], "logistic").get_xdata()
    np.testing.assert_allclose(mean, evaluation.scores.query("method == 'logistic'").csmf_accuracy.mean())


@pytest.mark.parametrize(("n_rows", "n_labels"), [(168, 168), (2000, 223)])
def test_labels_never_overlap(n_rows, n_labels):
    grid = Grid([f"Symptom {row} with a long name" for row in range(n_rows)], [f"Cause {c}" for c in range(35)])
    grid.sheet.finish("Title")
    rows = [label.get_window_extent() for label in grid.axes.get_yticklabels()]
    columns = [label.get_window_extent() for label in grid.axes.get_xticklabels()]
    assert len(rows) == n_labels
    for boxes in (rows, columns):
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("csmf", {"domains": "@Nort"}, "nearest is '@North'"),
        ("csmf", {"domains": []}, "at least one"),
        ("csmf", {"truth": pd.DataFrame({"id": [40]}, [TARGET])}, "fractions"),
        ("csmf", {"truth": pd.DataFrame({TARGET: [0.4]}, ["id"])}, "a row for each domain"),
        ("profiles", {"symptoms": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_explained(name, options, words):
    with pytest.raises(dt.InputError, match=words):
        getattr(dt.plots, name)(small_fits.usual(), **options)


def test_the_posterior_of_k_is_drawn_only_where_k_is_unknown():
    fit = small_fits.fitted(small_fits.deaths(("a", "b")), n_classes="sparse", max_classes=2)
    figure = dt.plots.class_counts(fit)
    assert_drawn_whole(figure)
    np.testing.assert_allclose(cells(figure), fit.class_counts())
    sampled = replace(fit, settings=replace(fit.settings, method="gibbs"), diagnostics={"class_count_unsettled": ["b"]})
    assert list(cells(dt.plots.class_counts(sampled)).index) == ["a", "b *"]
    assert not dt.plots.class_counts(small_fits.usual()).axes
