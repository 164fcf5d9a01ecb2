"""Sweeps until nothing moves. EP has no bound that must rise, so it is judged by its distance from a fixed point."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.site_evidence import SECOND_STAGE, evidence_at
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.ep.parameters import means_and_variances
from ppl_doubletree.ep.posterior import profile_sites
from ppl_doubletree.ep.sweep import Beliefs, sweep
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.settings import Settings

if TYPE_CHECKING:
    from ppl_doubletree.cavi.updates.changed_priors import ChangedPriors

_STEP, _MOMENTUM = 0.5, 0.5
LOOK_EVERY = 4  # sweeps. The host waits for the device only when it looks
_PATIENCE, _SHORTEST_STEP = 10, 1 / 32  # looks without a new least change, after which the step is halved


class Settling(NamedTuple):
    """Where a stage ended, after so many sweeps, and how much the last of them changed."""

    stage: Stage
    beliefs: Beliefs
    sweeps: int
    change: float


def limit(settings: Settings) -> float:
    """On the change in a sweep. `tolerance` is meant for an ELBO, which changes by the square of a step."""
    return settings.tolerance**0.5


def working_dtype(spec: Spec, schedule: Schedule) -> torch.dtype:
    """The limit lies far above float32's rounding, unless it was lowered. A researcher's own code keeps its dtype."""
    rough = schedule.settings.tolerance >= Settings.tolerance and not (spec.likelihoods or schedule.changes)
    return spec.rough_dtype if rough else spec.dtype


def settle(task: str, stage: Stage, beliefs: Beliefs, schedule: Schedule) -> Settling:
    """Sweep until the change is within the `limit`.

    A run that circles takes shorter steps. So does one whose numbers overflow, from where it last looked.
    """
    settings, report, changes = schedule.settings, schedule.reporter(task), schedule.changes
    working, beliefs = converted((stage, beliefs), working_dtype(stage.spec, schedule))
    step, momentum, least, waited = _STEP, _MOMENTUM * settings.accelerate, math.inf, 0
    before, sound, resting = beliefs, None, False
    for count in range(1, settings.max_sweeps + 1):
        earlier, before = before.shares, beliefs
        beliefs, gap = sweep(working, beliefs, earlier, step, momentum)
        if count % LOOK_EVERY and count < settings.max_sweeps:
            continue
        change = float(gap.maximum(_moved(working.spec, before.state, beliefs.state) * _STEP / step))
        if report:
            report(count)
        if not math.isfinite(change):
            if sound is None:
                raise InputError(f"{task} overflowed at once. Use --dtype float64, or --method gibbs.")
            before = beliefs = sound
            change, waited = 1.0, _PATIENCE
        elif changes and not (resting and change > limit(settings)):  # settled priors rest until the sweeps end
            turned = _with_new_stand_ins(changes, stage, beliefs)
            if not (resting and changes.nearly_settled):
                (stage, beliefs), change = turned, max(change, 2 * limit(settings))
            working, resting = stage, changes.settled
        if change <= limit(settings):
            break
        sound, least, waited = beliefs, min(least, change), 0 if change < least else waited + 1
        if waited >= _PATIENCE:
            step, momentum, least, waited = max(step / 2, _SHORTEST_STEP), momentum / 2, change, 0
    return Settling(stage, converted(beliefs, stage.spec.dtype), count, change)


def _moved(spec: Spec, before: State, after: State) -> Float[Tensor, ""]:
    """The mean change in a probability, for the kind of parameter that changed most. NaN if any is not finite."""
    old, (new, variances) = means_and_variances(spec, before)[0], means_and_variances(spec, after)
    changes = [(a.sigmoid() - b.sigmoid()).abs().sum() / max(a.numel(), 1) for a, b in zip(old, new, strict=True)]
    return torch.stack(changes).max() + 0 * sum(part.sum() for part in (*new, *variances))


def _with_new_stand_ins(changes: ChangedPriors, stage: Stage, beliefs: Beliefs) -> tuple[Stage, Beliefs]:
    """A turn for the changed priors. Under the cut, the CSMFs' prior waits for the unlabelled deaths' counts."""
    spec, state, profiles = stage.spec, beliefs.state, {"profile_increment", "profile_logit"}
    names = changes.names - {"extra_classes", *(["csmf"] if stage.chunks[-1].labelled else [])}
    names &= set(SECOND_STAGE) if beliefs.answers is None else names
    evidence = evidence_at(stage, state, None, names - profiles)
    if beliefs.answers is not None:
        evidence |= dict.fromkeys(names & profiles, profile_sites(spec, state, beliefs.answers))
    changed = changes.update(spec, evidence)
    state = state._replace(csmf=state.csmf - spec.csmf_prior + changed.csmf_prior)
    return replace(stage, spec=changed), beliefs._replace(state=state)
