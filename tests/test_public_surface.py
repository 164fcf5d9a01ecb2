"""The public names, arguments, flags and output columns, against those of the release."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import griffe
import pytest

RELEASE = "440a589"
CHECKOUT = Path(__file__).parents[1]
# What public functions return, and so is public without being exported.
RETURNED = [
    "CrossCheck",
    "Evaluation",
    "Simulation",
    "Problem",
    "Layout",
    "Options",
    "Settings",
    "Observations",
    "Spec",
]
DESCRIBE = """
import inspect, json, typer, ppl_doubletree as dt
from ppl_doubletree.cli.main import app
from tests.helpers import make_deaths, make_model, quiet_fit

commands = typer.main.get_command(app).commands
found = {}
for name, command in commands.items():  # an argument is known by its place and its name in the help
    arguments = [param for param in command.params if param.param_type_name == "argument"]
    found[name] = [f"{place} {param.metavar}" for place, param in enumerate(arguments)]
    options = [param for param in command.params if param not in arguments]
    found[name] += [flag for param in options for flag in param.opts + param.secondary_opts]
model, deaths = make_model("two-stage", strata=["sex"]), make_deaths(48, 3, hide=(), domains=("d0", "d1"))
fit = quiet_fit(model, deaths.hide("d0"), max_sweeps=2)
scored = dt.evaluate(model, deaths, baselines=False, resamples=0, jobs=1, max_sweeps=1, restarts=1)
tables = [fit.csmf(), fit.csmf(by_stratum=True), fit.assignments(), fit.dissimilarity(), scored.scores, scored.csmf]
found |= {"names": dt.__all__, "variables": list(fit.tables)}
found["fields"] = list(model.problem(deaths).observations._fields)
functions = {name: getattr(dt, name) for name in dt.__all__} | {"fit method": dt.DoubleTree.fit}
found |= {  # griffe lets **settings stand in for a lost argument
    f"{name}()": [each.name for each in inspect.signature(function).parameters.values() if "**" not in str(each)]
    for name, function in functions.items()
    if inspect.isfunction(function)
}
found["options"], found["settings"] = list(vars(fit.options)), list(vars(fit.settings))
homes = {name: getattr(getattr(dt, name), "__module__", None) for name in dt.__all__}
homes = {name: f"{home}.{name}" if home else getattr(dt, name).__name__ for name, home in homes.items()}
described = json.dumps([found, [list(table) for table in tables], homes])
"""


class Version:
    def __init__(self, folder):
        if folder == CHECKOUT:
            exec(DESCRIBE, names := {})
        else:
            how = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
            names = {"described": subprocess.check_output([sys.executable, "-c", f"{DESCRIBE}print(described)"], **how)}
        self.sets, self.columns, homes = json.loads(names["described"])
        package = griffe.load("ppl_doubletree", search_paths=[folder], try_relative_path=False)
        self.objects = {name: package.modules_collection[path] for name, path in homes.items()}
        self.objects |= {own.name: own for own in classes_in(package) if own.name in RETURNED}

    def module(self):
        """The public objects side by side, wherever their files are."""
        module = griffe.Module("dt")
        module.members = dict(self.objects)
        module.exports = list(self.objects)
        return module


def classes_in(module):
    for member in module.members.values():
        if not member.is_alias:
            yield from classes_in(member) if member.is_module else [member] * member.is_class


def breaks(old, new):
    """A constant may change its value, and a class the names that it inherits from."""
    harmless = (griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE, griffe.BreakageKind.CLASS_REMOVED_BASE)
    found = griffe.find_breaking_changes(old.module(), new.module())
    return [f"{each.obj.path}: {each.kind.value}, {each.old_value}" for each in found if each.kind not in harmless]


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip("needs the git history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return Version(folder), Version(CHECKOUT)


def test_what_was_released_is_still_there_and_the_check_can_fail(versions):
    old, new = versions
    assert not "\n".join(breaks(old, new))
    for name, released in old.sets.items():
        assert set(released) <= set(new.sets[name]), name
    assert old.sets["fields"] == new.sets["fields"]
    for released, now in zip(old.columns, new.columns, strict=True):
        assert now[: len(released)] == released

    del new.objects["Fit"].members["to_pyro"], new.objects["Fit"]["predict"].parameters["attach"]
    assert len(breaks(old, new)) == 2
