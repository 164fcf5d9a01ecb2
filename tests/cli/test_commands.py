import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.cli.main import main
from ppl_doubletree.report import page
from ppl_doubletree.report.embed import Picture
from tests.helpers import CAUSE_TREE, DOMAIN_TREE, assert_close, make_deaths

TREES = "--domain-tree domains.csv --cause-tree causes.csv"
FIT = f"fit deaths.csv {TREES} --ignore age,sex --restarts 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_deaths(240, hide=()).to_frame().to_csv("deaths.csv", index=False)
    DOMAIN_TREE.to_frame().to_csv("domains.csv", index=False)
    CAUSE_TREE.to_frame().to_csv("causes.csv", index=False)

    def run(line, status=0, figures=False):
        """Drawing a report's figures takes most of a small command's time, so only one run of each kind does that."""
        monkeypatch.setattr(sys, "argv", ["ppl-doubletree", *line.split()])
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            if not figures:
                patch.setattr(page, "picture", lambda caption, *_, **__: Picture("", caption, "", 1, 1))
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


def test_help_loads_neither_torch_nor_pandas():
    code = "import sys; from ppl_doubletree.cli.main import app; app(['fit', '--help'], standalone_mode=False);"
    code += "sys.exit(len({'torch', 'pandas'} & set(sys.modules)))"
    assert b"--hold-out" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout


def test_fit_then_predict(run, tmp_path):
    printed = run(f"{FIT} --hold-out D0 --tolerance 1e-6 --out out", figures=True)
    assert "CSMF accuracy" in printed.out and "Learning profiles" in printed.err
    headers = {
        "csmf": "domain cause mean sd lower upper",
        "probabilities": "id domain a b c",
        "assignments": "id domain cause1 prob1 cause2 prob2 cause3 prob3 n_answers",
        "dissimilarity": "cause target source distance",
    }
    for name, header in headers.items():
        assert list(pd.read_csv(f"out/{name}.csv")) == header.split()
    assert "--hold-out D0" in (tmp_path / "out/report.html").read_text("utf-8")
    expected = dt.DoubleTree(DOMAIN_TREE, CAUSE_TREE).fit(make_deaths(240), restarts=1, tolerance=1e-6)
    assert_close(pd.read_csv("out/csmf.csv")["mean"], expected.csmf()["mean"])

    target = pd.read_csv("deaths.csv").query("domain == 'd0'").drop(columns=["cause", "age", "sex"])
    target.to_csv("known.csv", index=False)
    target.drop(columns="domain").to_csv("village.csv", index=False)
    run("predict out/fit.nc known.csv --out known")
    assert_close(pd.read_csv("known/probabilities.csv").iloc[:, 2:], expected.probabilities(), 1e-3)
    assert "--attach" in run("predict out/fit.nc village.csv --out new", 2).err
    run("predict out/fit.nc village.csv --attach south --out new", figures=True)
    assert set(pd.read_csv("new/assignments.csv").domain) == {"village"}
    assert "fit.nc" in run("predict out/fit.nc known.csv --out out", 2).err


def test_flags_reach_the_options_of_the_saved_fit(run):
    model = "--preset two-stage --classes a=1,b=3 --covariate AGE --stratum sex --symptom-effects tree --dependence 1"
    model += " --no-weight-effects --reporting-offsets --domain-group d0,d1 --slab-prior 1 4 --stick-variance 2"
    run(f"fit deaths.csv {TREES} {model} --hold-out d0 --seed 7 --dtype float32 --max-sweeps 5 --level 0.5 --out out")
    fit = dt.load("out/fit.nc")
    expected = dt.DoubleTree(
        n_classes={"a": 1, "b": 3},
        preset="two-stage",
        covariates=["age"],
        strata=["sex"],
        symptom_effects="tree",
        dependence=1,
        weight_effects=False,
        reporting_offsets=True,
        domain_groups=[["d0", "d1"]],
        slab_prior=(1, 4),
        stick_variance=2,
    )
    assert fit.options == expected.options and (fit.settings.seed, fit.settings.dtype) == (7, "float32")
    assert_close(pd.read_csv("out/csmf_by_stratum.csv").upper, fit.csmf(0.5, by_stratum=True).upper)
    assert any("--max-sweeps" in warning for warning in fit.warnings)


def test_evaluate(run, tmp_path):
    line = f"evaluate deaths.csv {TREES} --ignore age,sex --preset two-stage --preset paper --classes 1"
    assert "logistic" in run(f"{line} --resamples 1 --restarts 1 --max-sweeps 3 --jobs 1 --out out", figures=True).out
    assert pd.read_csv("out/scores.csv").method.value_counts().tolist() == [4] * 5
    assert "naive-bayes" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_crosscheck(run, tmp_path, rough_whitening):
    line = f"crosscheck deaths.csv {TREES} --ignore age,sex --hold-out d0 --classes 1 --pooling complete"
    briefly = "--max-tree-depth 1 --restarts 1 --max-sweeps 5"
    assert "R-hat" in run(f"{line} --chains 2 --warmup 4 --draws 10 --steps 4 {briefly} --out out").out
    assert {"cavi", "nuts", "svi mean-field"} < set(pd.read_csv("out/crosscheck.csv").method)
    assert (tmp_path / "out/crosscheck.png").read_bytes().startswith(b"\x89PNG")
    assert "Cannot tell" in (tmp_path / "out/report.html").read_text("utf-8")


def test_gibbs_keeps_a_checkpoint(run, tmp_path):
    line = f"fit deaths.csv {TREES} --ignore age,sex --hold-out d0 --classes 1 --method gibbs --variance-prior 2 1"
    assert "gibbs, seed" in run(f"{line} --warmup 3 --draws 8 --thin 1 --checkpoint run.pt --out out", figures=True).out
    assert (tmp_path / "run.pt").exists() and "variance_prior" in (tmp_path / "out/report.html").read_text("utf-8")


def test_simulated_files_can_be_fitted_and_scored(run):
    run("simulate --out s")
    trees = "--domain-tree s/simulated_domain_tree.csv --cause-tree s/simulated_cause_tree.csv"
    run(f"fit s/simulated_deaths.csv {trees} --preset two-stage --restarts 1 --tolerance 1e-5 --out out")
    both = pd.read_csv("out/assignments.csv").merge(pd.read_csv("s/simulated_truth.csv"), validate="1:1")
    assert len(both) > 100 and np.mean(both.cause1 == both.cause) > 0.6


def test_phmrc_export(run, phmrc_folder, tmp_path):
    run(f"phmrc --source {phmrc_folder / 'rda'} --out phmrc")
    assert (tmp_path / "phmrc/deaths.csv").read_bytes() == (phmrc_folder / "deaths.csv").read_bytes()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit nowhere.csv", "nowhere.csv"),
        ("fit deaths.csv", "--covariate"),
        (f"{FIT} --hold-out d9", "no domain 'd9'"),
        (f"{FIT} --classes many", "--classes cannot be"),
        (f"{FIT} --preset best", "Choose from"),
        (f"{FIT} --level 95", "between 0 and 1"),
        (f"{FIT} --device cuda:99", "not available"),
        (f"{FIT} --preset two-stage --method nuts --hold-out d0", "cut"),
        (f"{FIT} --start deaths.csv", "not a saved fit"),
        (f"{FIT} --ignore cause", "No death has a cause"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_earlier_results(run, tmp_path, line, words):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/csmf.csv").write_text("earlier")
    error = run(f"{line} --out out", 2).err
    assert words in error and "Traceback" not in error
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_predict_reads_new_deaths_with_the_fits_codes(run):
    cases = Path(__file__).parents[1] / "cases"
    codes = "--yes fever=0 --no fever=1 --yes chills=0 --no chills=1"
    run(f"fit {cases / 'own_codes_train.csv'} {codes} --preset two-stage --restarts 1 --out fit")
    assert "--yes fever=0" in run(f"predict fit/fit.nc {cases / 'own_codes_target.csv'} --out new").err
    fit, new = dt.load("fit/fit.nc"), dt.load("new/fit.nc")
    assert_close(new.probabilities(), fit.probabilities(), 0.01)
    with pytest.warns(dt.FitWarning) as caught:
        fit.predict(dt.read_deaths(cases / "own_codes_target.csv"))
    assert any("were read with '--yes fever=0'" in str(warning.message) for warning in caught)


def test_a_raw_export_is_fitted_by_its_form_and_no_name_is_saved(run):
    run("simulate --raw --out raw")
    export = pd.read_csv("raw/simulated_export.csv", dtype=str, keep_default_na=False)[::8]
    export.to_csv("export.csv", index=False)
    export[export.cause == ""].rename(columns=lambda name: name.replace("-", "/")).to_csv("new.csv", index=False)
    run(
        "fit export.csv --form raw/simulated_form.xlsx --restarts 1 --classes 1 --tolerance 1e-6 --out fit",
        figures=True,
    )
    run("predict fit/fit.nc new.csv --out new")
    assert_close(dt.load("new/fit.nc").probabilities(), dt.load("fit/fit.nc").probabilities(), 0.02)
    assert "age_adult,ordinal" in Path("fit/codebook.csv").read_text("utf-8")
    for path in Path("fit").iterdir():
        words = rb"\b(abelo|brisa|fictor|madeupson|nowhere lane)\b|uuid:|collect:351"
        assert not re.search(words, path.read_bytes(), re.IGNORECASE), path
