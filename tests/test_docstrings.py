"""Every public name says what it takes and returns, and has an example that runs."""

import doctest
import inspect
import re
from functools import cached_property

import pytest

import ppl_doubletree as dt
from ppl_doubletree.results.evaluation import Evaluation
from ppl_doubletree.workflows.classifier import Quantifier
from ppl_doubletree.workflows.crosscheck.check import CrossCheck
from ppl_doubletree.workflows.simulate.simulation import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")

RETURNED = (CrossCheck, Evaluation, Quantifier, Simulation)
SHARED = (dt, dt.reference, dt.evaluate, dt.crosscheck)  # whose examples the others go on from


def walk(name, thing, owner=None):
    yield name, thing, owner
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from walk(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        ours = [base for base in thing.__mro__ if base.__module__.startswith("ppl_doubletree")]
        for member in sorted({member for base in ours for member in vars(base) if not re.match("_|set_", member)}):
            value = getattr(thing, member)
            is_code = (inspect.isroutine(value) and callable(value)) or isinstance(value, property | cached_property)
            if is_code and ":meta private:" not in str(value.__doc__):
                yield f"{name}.{member}", value, thing


PUBLIC = {name: rest for top in [("dt", dt), *((c.__name__, c) for c in RETURNED)] for name, *rest in walk(*top)}


def section(thing, title):
    found = re.search(rf"(?m)^{title}:\n((?: .*\n?|\n)*)", inspect.cleandoc(thing.__doc__ or ""))
    return found[1] if found else ""


def lacks(thing, owner=None):
    """A method may leave its example to its class. A property or a module needs only its line."""
    if not thing.__doc__:
        return ["a docstring"]
    if not callable(thing):
        return []
    shown = section(thing, "Examples") or (owner and re.search(rf"\b{thing.__name__}\(", section(owner, "Examples")))
    found = [] if shown else ["an example"]
    if inspect.isclass(thing) and not section(thing, "Args"):  # one that users get, and do not make
        return found
    signature = inspect.signature(thing)
    listed = set(re.findall(r"(?m)^    \**(\w+):", section(thing, "Args")))
    found += sorted(listed ^ {name for name in signature.parameters if name != "self" and name[0] != "_"})
    returns = inspect.isroutine(thing) and signature.return_annotation not in (None, "None")
    return found + ["its result"] * (returns and not section(thing, "Returns"))


def test_every_public_name_has_its_arguments_its_result_and_an_example():
    assert len(PUBLIC) > 130
    assert {name: found for name, rest in PUBLIC.items() if (found := lacks(*rest))} == {}


def test_that_check_can_fail():
    def function(given, forgotten) -> int:
        """Nothing.

        Args:
            given: Something.
            gone: Something else.
        """

    assert lacks(function) == ["an example", "forgotten", "gone", "its result"]


def failures(name, thing, names):
    """What the example printed in error. `names` gets those that it defines."""
    example, told = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None), []
    doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example, out=told.append, clear_globs=False)
    names |= example.globs
    return "".join(told)


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shared = {}
    told = [failures(thing.__name__, thing, shared) for thing in SHARED]
    apart = (*SHARED, dt.datasets.load_phmrc)
    told += [failures(name, thing, dict(shared)) for name, (thing, _) in PUBLIC.items() if thing not in apart]
    assert not any(told), "".join(told)


def test_the_example_that_needs_phmrc_runs(phmrc_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "phmrc").symlink_to(phmrc_folder)
    assert not failures("load_phmrc", dt.datasets.load_phmrc, {"dt": dt})
