"""What `help`, an editor and a type checker see of the package."""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import ppl_doubletree as dt
from ppl_doubletree.options import Options
from ppl_doubletree.readers import profile_prior
from ppl_doubletree.settings import Settings

CHECKOUT = Path(__file__).parents[1]
SCRIPT = """\
import ppl_doubletree as dt

deaths = dt.read_deaths("deaths.csv", cause_column="cod")
model = dt.DoubleTree(preset="paper", covariates=["age"], cut=True, csmf_prior={"a": 2})
model.fit(deaths, method="gibbs", chains=2, seed=1).save("fit.nc")
dt.evaluate(model, deaths, restarts=2)
dt.crosscheck(model, deaths, draws=100)
dt.priors.sample, dt.metrics.csmf_accuracy, dt.cavi.sweep, dt.reference.elbo, dt.plots.csmf, dt.datasets.load_phmrc
dt.read_deaths("deaths.csv", cause_colum="cod")  # call-arg
dt.DoubleTree(covariate=["age"])  # call-arg
dt.DoubleTree(cut="no")  # arg-type
model.fit(deaths, chain=2)  # call-arg
model.fit_many([deaths], sead=2)  # call-arg
dt.evaluate(model, deaths, restart=2)  # call-arg
dt.crosscheck(model, deaths, method="gibbs")  # call-arg
dt.Doubletree()  # attr-defined
"""


@pytest.mark.parametrize(
    ("function", "record", "but"),
    [
        (dt.DoubleTree, Options, set()),
        *((each, Settings, set()) for each in (dt.DoubleTree.fit, dt.DoubleTree.fit_many, dt.evaluate)),
        (dt.crosscheck, Settings, {"method"}),
    ],
)
def test_help_shows_every_option_with_its_meaning(function, record, but):
    shown = inspect.signature(function).parameters
    assert {field.name for field in fields(record)} - set(shown) == but
    assert not [name for name, parameter in shown.items() if parameter.kind is parameter.VAR_KEYWORD]
    assert set(shown) - {"self"} <= set(re.findall(r"(?m)^ +(\w+): ", function.__doc__))


def test_help_takes_its_defaults_from_the_code():
    text = " ".join(f"{dt.DoubleTree.__doc__} {dt.DoubleTree.fit.__doc__}".split())
    assert f"try. Default: `{Options.max_classes}`." in text
    assert f"Default: `{Settings.warmup}`; `{Settings.choose(method='gibbs').warmup}` under gibbs." in text


def test_the_stub_has_the_packages_names():
    nodes = list(ast.walk(ast.parse((CHECKOUT / "ppl_doubletree/__init__.pyi").read_text())))
    exported = [node.asname for node in nodes if isinstance(node, ast.alias) and node.asname]
    assert sorted(exported + [node.targets[0].id for node in nodes if isinstance(node, ast.Assign)]) == dt.__all__


def test_mypy_finds_a_misspelt_option_in_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "mypy.ini").write_text(f"[mypy]\nmypy_path = {CHECKOUT}\nfollow_imports = silent\n")
    command = [sys.executable, "-m", "mypy", "--no-site-packages", "script.py"]  # torch's types would take a minute
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    expected = [(str(row), line.partition("# ")[2]) for row, line in enumerate(SCRIPT.split("\n"), 1) if "#" in line]
    assert re.findall(r"(?m)^script.py:(\d+): error: .*\[(.+)\]$", report) == expected, report


def test_a_table_of_profiles_is_read_once(monkeypatch):
    table = profile_prior.read_profile_prior({"a": {"fever": "A"}, "b": {"fever": 0.1}})
    monkeypatch.delattr(profile_prior, "_probabilities")
    model = dt.DoubleTree(profile_prior=table).with_preset("paper")
    assert model.options.profile_prior == {"a": {"fever": 0.5}, "b": {"fever": 0.1}}
