"""Physicians' probabilities as the profiles' prior, with and without labelled deaths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from typer.testing import CliRunner

import ppl_doubletree as dt
from examples import physicians
from ppl_doubletree.readers.profile_prior import read_profile_prior
from tests.helpers import assert_close, assert_same_results, make_deaths

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
EXPECTED = {"stroke": {"fever": 0.05, "cough": 0.45}, "malaria": {"fever": 0.8, "rash": 0.0, "cough": 0.25}}


@pytest.mark.parametrize(
    "text",
    [
        "cause,fever,rash,cough\nstroke,B,,45%\nmalaria,a +,N,0.25\n",
        ",fever,rash,cough\nstroke,0.05,NA,.45\nmalaria,0.8,0,25%\n",
        '"",cause,fever,rash,cough\n1,stroke,B,,45%\n2,malaria,A+,N,0.25\n',
        "symptom;stroke;malaria\nfever;0,05;0,8\nrash;;0\ncough;0,45;0,25\n",
    ],
)
def test_a_table_is_read_in_each_form(text, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    assert read_profile_prior(tmp_path / "table.csv") == EXPECTED


def test_a_frame_names_its_causes_in_an_index_or_a_column():
    frame = pd.DataFrame(EXPECTED).T
    frames = frame, frame.set_axis(pd.CategoricalIndex(frame.index)), frame.reset_index(names="cause").iloc[::-1]
    assert all(read_profile_prior(each) == EXPECTED for each in (*frames, EXPECTED))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cause,fever\nstroke,45\n", "row 2, column 'fever': '45' is no probability"),
        ("cause,fever\nstroke,often\n", "'often' is no probability"),
        ("cause,fever\nstroke,A\nStroke,B\n", "row 3: 'Stroke' is in row 2 too"),
        ("cause,fever,Fever\nstroke,A,B\n", "both called"),
        ("fever,cough\n0.2,0.3\n0.4,0.1\n", "must name the causes"),
        ("cause,fever\nstroke,\n", "has no probability"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(dt.InputError, match=message):
        read_profile_prior(tmp_path / "table.csv")


def test_a_table_counts_for_its_worth_beside_the_labelled_deaths():
    """A logit's posterior is one-dimensional. The quadratic bound errs a little."""
    deaths, grid = make_deaths(120, 2, classes=1, hide=(), missing=0, signal=0.5), np.linspace(-6, 6, 600)
    table = pd.DataFrame(0.7, list("abc"), deaths.symptoms)
    for worth in (5, 40, 1e5):
        fit = dt.DoubleTree(n_classes=1, profile_prior=table, profile_prior_worth=worth).fit(deaths)
        yes = deaths.answers[np.asarray(deaths.causes == "a"), 1]
        variance = 1 / (0.7 * worth + 0.5) + 1 / (0.3 * worth + 0.5)
        density = np.exp(-((grid - np.log(7 / 3)) ** 2) / (2 * variance) + grid * yes.sum()) * expit(-grid) ** len(yes)
        assert_close(fit.profiles()[0, 0, 1], density @ expit(grid) / density.sum(), 0.005)


def test_names_are_matched_and_what_is_not_shared_is_noted():
    deaths, table = physicians.simulate(0, 100)
    fit = dt.DoubleTree(profile_prior=table.iloc[:, 1:]).fit(deaths)
    shuffled = table.iloc[::-1, :0:-1].rename(columns=str.upper).assign(snoring="A")
    other = dt.DoubleTree(cause_tree=fit.layout.cause_tree, profile_prior=shuffled.rename(index=str.upper)).fit(deaths)
    assert_same_results(fit, other, 1e-9)
    assert "lacks, left out: 's00'" in " ".join(other.notes) and "left out: 'snoring'" in " ".join(other.notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.T, {}, "head its first column 'symptom'"),
        (lambda table: table[1:], {"cause_tree": dt.Tree.star(physicians.TRUTH.index)}, "Neither .* 'injury'"),
        (
            lambda table: table,
            {"cause_tree": dt.Tree.star(["injury", "malaria", "pneumonia"])},
            "'stroke', which is not",
        ),
        (lambda table: table, {"preset": "robust"}, "two-stage"),
        (lambda table: table, {"dependence": 2}, "no labelled deaths cannot be used with dependence"),
        (lambda table: table, {"profile_prior_worth": 0}, "number of deaths"),
        (lambda table: None, {}, "--profile-prior"),
    ],
)
def test_a_table_that_cannot_be_honoured_is_refused(change, options, message):
    deaths, table = physicians.simulate(0, 30)
    with pytest.raises(dt.InputError, match=message):
        dt.DoubleTree(profile_prior=change(table), **options).fit(deaths)


def test_intervals_widen_where_the_table_is_worth_less_than_was_stated():
    covered = {True: [], False: []}
    for seed in range(8):
        deaths, table = physicians.simulate(seed, 2000)
        logit = np.log(1 / table.map(physicians.GRADES.get).clip(0.02, 0.98) - 1)
        wrong = expit(np.random.default_rng(seed).normal(-logit, 1.0))
        model = dt.DoubleTree(profile_prior=pd.DataFrame(wrong, table.index, table.columns), profile_prior_worth=500)
        fit = model.fit(deaths)
        assert any("times as far from the profile prior" in warning for warning in fit.warnings)
        for widened, csmf in ((True, fit.csmf()), (False, model.fit(deaths, correct_intervals=False).csmf())):
            covered[widened].append((csmf.lower <= physicians.TRUTH.values) & (physicians.TRUTH.values <= csmf.upper))
    assert np.mean(covered[True]) >= 0.85 and np.mean(covered[False]) < 0.5
    assert_same_results(fit, fit.predict(deaths), 1e-4)


def test_the_command_line_fits_a_file_with_no_cause_column(tmp_path):
    from ppl_doubletree.cli.main import app

    deaths, table = physicians.simulate(0, 100)
    deaths.to_frame().drop(columns=["cause", "domain"]).to_csv(tmp_path / "deaths.csv", index=False)
    table.to_csv(tmp_path / "grades.csv")
    paths = [str(tmp_path / name) for name in ("deaths.csv", "grades.csv", "out")]
    result = CliRunner().invoke(app, ["fit", paths[0], "--profile-prior", paths[1], "--out", paths[2]])
    assert result.exit_code == 0, result.output
    saved = dt.load(tmp_path / "out" / "fit.nc")
    assert saved.options.profile_prior == read_profile_prior(table)
    assert_close(saved.csmf()["mean"], dt.DoubleTree(profile_prior=table).fit(deaths).csmf()["mean"], 1e-6)
