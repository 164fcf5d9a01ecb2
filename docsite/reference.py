"""A Sphinx extension that holds the API reference to the public names: each is there, and has a docstring."""

import inspect
import sys
from functools import cached_property

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import ppl_doubletree as dt

logger = logging.getLogger(__name__)


def _skip(app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object) -> bool | None:
    """Leave out a class's fields, which its docstring lists, and what it inherits from other libraries."""
    if kind == "module":
        return None
    code = member.fget if isinstance(member, property) else member.func if type(member) is cached_property else member
    is_ours = inspect.isroutine(code) and str(getattr(code, "__module__", "")).startswith(dt.__name__)
    return None if is_ours else True


def _require_docstring(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    if not any(lines):
        logger.warning(f"{name} has no docstring")
    # A pattern such as "meta-*" is no emphasis.
    lines[:] = [line if ">>>" in line else line.replace('-*"', r'-\*"') for line in lines]


def _require_every_name(app: Sphinx, environment: BuildEnvironment) -> None:
    for name in dt.__all__:
        thing = getattr(dt, name)
        for public in [f"{name}.{member}" for member in thing.__all__] if inspect.ismodule(thing) else [name]:
            if f"{dt.__name__}.{public}" not in environment.domains["py"].objects:
                logger.warning(f"dt.{public} is on no page of docs/api")


def setup(app: Sphinx) -> None:
    # So that autodoc finds `dt.plots` and its like under the names that users know.
    sys.modules.update(
        {f"{dt.__name__}.{name}": thing for name in dt.__all__ if inspect.ismodule(thing := getattr(dt, name))}
    )
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _require_docstring)
    app.connect("env-check-consistency", _require_every_name)
