"""The engine a sweep at a time, for one who wants to own the loop. `docs/stepping.md` has examples."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ppl_doubletree.cavi.chunks import by_chunk
from ppl_doubletree.cavi.schedule.starts import Search, in_family
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import unlabelled_marginals
from ppl_doubletree.cavi.updates import sweep as engine
from ppl_doubletree.cavi.updates.assignments import Statistics, pass_over_deaths
from ppl_doubletree.cavi.updates.summed_indicators import settled
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.option_checks import check_choice
from ppl_doubletree.settings import Settings


class Factors(namedtuple("Factors", [*State._fields, "classes"])):  # type: ignore[misc]
    """The fields of `State` without its batch axis. `_replace` gives a copy with some of them changed.

    Under q(Y) q(Z), `classes` is the unlabelled deaths' q(Z), as (death, class), from the last sweep that read them.

    Examples:
        >>> state = dt.cavi.init(model.problem(deaths), restarts=1)
        >>> state._replace(csmf=state.csmf + 1).csmf.shape
        torch.Size([6, 1, 8])
    """

    classes: Tensor | None


def init(problem: Problem, *, seed: int = 0, restarts: int = 4) -> Factors:
    """A start from the labelled deaths.

    Args:
        problem: The model and the deaths, from `DoubleTree.problem`.
        seed: The seed of the random starts.
        restarts: Their number. Each cause keeps its best classes.

    Returns:
        The factors.

    Examples:
        >>> dt.cavi.init(model.problem(deaths), restarts=1).profile_mean.ndim
        3
    """
    first = _stage(problem, 1)
    state = Search(first.spec, first.chunks, 1).run(first.spec, Settings(seed=seed, restarts=restarts)).state
    return _factors(in_family(first.spec, state, first.chunks), None)


def sweep(
    problem: Problem, state: Factors, *, stage: int | None = None, **updates: Callable[[Factors, Statistics], Factors]
) -> Factors:
    """Assign the deaths, then update `csmf`, `class_weights` and `profiles`, each with its prior variances.

    Args:
        problem: The model and the deaths, from `DoubleTree.problem`.
        state: The factors so far.
        stage: Under the cut, 1 reads the labelled deaths alone, and 2 holds the profiles fixed.
        **updates: A function under one of those three names takes that update's place. It gets the factors so far and
            the deaths' statistics.

    Returns:
        New factors.

    Examples:
        >>> problem = model.with_preset("paper").problem(deaths)
        >>> start = dt.cavi.init(problem, restarts=1)
        >>> dt.cavi.elbo(problem, dt.cavi.sweep(problem, start)) > dt.cavi.elbo(problem, start)
        True
    """
    steps = engine.updates()
    for name in updates:
        check_choice("The update to replace", name, tuple(steps))
    chosen, shared, statistics = _assigned(problem, state, stage)
    classes = state.classes
    if not (chosen.joint or chosen.chunks[-1].labelled):
        classes = unlabelled_marginals(chosen, shared, _remembered(chosen, state), over=2)
    for name, update in steps.items():
        if name in updates:
            shared = _batch(updates[name](_factors(shared, classes), _first(statistics)))
        else:
            shared = update(chosen, shared, statistics)
    return _factors(settled(chosen.spec, shared), classes)


def elbo(problem: Problem, state: Factors, *, stage: int | None = None) -> float:
    """The evidence lower bound, once the bounds are tightened and the deaths assigned.

    Args:
        problem: The model and the deaths, from `DoubleTree.problem`.
        state: The factors.
        stage: Under the cut, as in `sweep`.

    Returns:
        The bound, with every constant.

    Examples:
        >>> problem = model.problem(deaths)
        >>> dt.cavi.elbo(problem, dt.cavi.init(problem, restarts=1), stage=1) < 0
        True
    """
    return float(engine.elbo(*_assigned(problem, state, stage))[0])


def _assigned(problem: Problem, state: Factors, number: int | None) -> tuple[engine.Stage, State, Statistics]:
    stage = _stage(problem, number)
    shared, classes = settled(stage.spec, _batch(state)), _remembered(stage, state)
    return stage, shared, pass_over_deaths(stage.spec, shared, stage.chunks, stage.joint, classes, number != 2)


def _stage(problem: Problem, number: int | None) -> engine.Stage:
    options, spec = problem.options, replace(problem.spec, dense=False)
    if options.calibrate or isinstance(options.n_classes, str) or spec.likelihoods or options.pyro_model:
        raise InputError(
            "A sweep alone cannot tune the preset robust, choose n_classes, or fit likelihoods or a pyro_model. "
            'Leave those out, and use preset="paper" or "two-stage".'
        )
    if not problem.deaths.labelled.any():
        raise InputError("The sweeps begin from labelled deaths. With a profile_prior alone, use DoubleTree.fit.")
    if number not in (None, 1, 2) or (number is None and options.cut and not problem.deaths.labelled.all()):
        raise InputError("Under the cut, give stage=1 to learn the profiles, and then stage=2 to assign the causes.")
    if "_chunks" not in vars(problem):  # arranging the deaths costs several sweeps
        vars(problem)["_chunks"] = make_chunks(spec, [problem.observations])
    chunks = [chunk for chunk in vars(problem)["_chunks"] if chunk.labelled or number != 1]
    return engine.Stage(spec, chunks, options.joint, "none" if number == 2 else "all")


def _remembered(stage: engine.Stage, state: Factors) -> Any:
    return None if state.classes is None else by_chunk(stage.chunks, state.classes)


def _batch(factors: Factors) -> State:
    return State(*(getattr(factors, name)[None] for name in State._fields))


def _factors(state: State, classes: Any) -> Factors:
    return Factors(*_first(state), classes)  # type: ignore[call-arg]


def _first(batch: Any) -> Any:
    """A nest of named tuples of tensors, without their batch axis."""
    if isinstance(batch, tuple):
        return getattr(batch, "_make", tuple)(map(_first, batch))
    return None if batch is None else batch[0]
