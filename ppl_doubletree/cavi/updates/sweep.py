"""One sweep of Algorithm 1, and the ELBO."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates import class_weights, profiles, symptom_effects, variances
from ppl_doubletree.cavi.updates.assignments import Classes, Statistics, add_evidence, pass_over_deaths
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.dense_effects import Slopes, update_sigma2
from ppl_doubletree.cavi.updates.divergences import dirichlet_kl
from ppl_doubletree.cavi.updates.summed_indicators import settled, tilted
from ppl_doubletree.model.diffusion import Moments, Quadratic
from ppl_doubletree.model.spec import Spec


class Background(NamedTuple):
    """What deaths that are no longer at hand said about the CSMFs and the sticks."""

    counts: Float[Tensor, "batch domain stratum cause"]
    sticks: Quadratic


@dataclass(frozen=True)
class Stage:
    """Which deaths a sweep reads and which factors it updates.

    `profiles` is "all", "none" (the cut), or "leaves". Without `shared`, the variances and effects stay as they are.
    One pass over the deaths serves so many `rounds` of a bound and its update: the profiles' if they are learned, and
    else the class weights'. A bound that differs by death gets one.
    """

    spec: Spec
    chunks: Sequence[Chunk]
    joint: bool = True
    profiles: str = "all"
    shared: bool = True
    background: Background | None = None
    rounds: int = 1


class SweepResult(NamedTuple):
    """The updated state, and the ELBO and statistics at the state from which the sweep began."""

    state: State
    elbo: Float[Tensor, "batch"]
    elbo_by_cause: Float[Tensor, "batch cause"]
    statistics: Statistics


def sweep(stage: Stage, state: State, classes: Classes | None = None) -> SweepResult:
    """Tighten the bounds, assign the deaths, take the ELBO there, then update every shared factor."""
    state = settled(stage.spec, state)
    statistics = pass_over_deaths(stage.spec, state, stage.chunks, stage.joint, classes, stage.profiles != "none")
    total, by_cause = elbo(stage, state, statistics)
    for update in updates().values():
        state = update(stage, state, statistics)
    return SweepResult(state, total, by_cause, statistics)


def elbo(stage: Stage, state: State, statistics: Statistics) -> tuple[Tensor, Tensor]:
    """Step 4, with every constant; and the terms of it that belong to each cause's labelled deaths and factors."""
    spec = stage.spec
    by_cause = statistics.labelled_bound - class_weights.class_weight_kl(spec, state)
    by_node = profiles.profile_kl(spec, state)
    prior = spec.csmf_prior if stage.background is None else spec.csmf_prior + stage.background.counts
    total = by_cause.sum(1) + statistics.unlabelled_bound - by_node.sum(1) - dirichlet_kl(state.csmf, prior).sum((1, 2))
    if spec.has_symptom_effects:
        total -= symptom_effects.symptom_effect_kl(spec, state)
    if stage.background is not None:
        total += class_weights.expected_evidence(spec, state, stage.background.sticks).sum(1)
    return total, by_cause - by_node[:, spec.cause_tree.leaves]


def updates() -> dict[str, Callable[[Stage, State, Statistics], State]]:
    """The updates of the factors that the deaths share, in their order."""
    return {"csmf": update_csmf, "class_weights": update_class_weights, "profiles": update_profiles}


def update_csmf(stage: Stage, state: State, statistics: Statistics) -> State:
    """Step 1c."""
    counts = statistics.counts if stage.background is None else statistics.counts + stage.background.counts
    return state._replace(csmf=stage.spec.csmf_prior + counts)


def update_class_weights(stage: Stage, state: State, statistics: Statistics) -> State:
    """Steps 1d and 1f, and Step 3 for tau."""
    if statistics.profiles is not None:
        return _update_class_weights(stage, state, statistics.sticks)
    return _in_rounds(stage, state, statistics.sticks, _update_class_weights, class_weights.stick_logits)


def update_profiles(stage: Stage, state: State, statistics: Statistics) -> State:
    """Step 1e, and Step 3 for tau*. Under the cut there is no evidence about them."""
    if statistics.profiles is None:
        return state
    return _in_rounds(stage, state, statistics.profiles, _update_profiles, profiles.profile_logits)


def _in_rounds(
    stage: Stage, state: State, evidence: Any, step: Callable[..., State], logits: Callable[[Spec, State], Moments]
) -> State:
    """A shared bound's precision is its curvature times a count, so it can be tightened again without the deaths."""
    if stage.rounds > 1 and isinstance(evidence, Quadratic):
        count = evidence.precision / tangent(logits(stage.spec, state)).curvature
        for _ in range(stage.rounds - 1):
            state = step(stage, state, evidence)
            state = settled(stage.spec, state) if stage.profiles == "none" else state
            evidence = Quadratic(count * tangent(logits(stage.spec, state)).curvature, evidence.linear)
    return step(stage, state, evidence)


def _update_class_weights(stage: Stage, state: State, sticks: Quadratic | class_weights.WeightQuadratic) -> State:
    spec = stage.spec

    def evidence(state: State) -> Quadratic:
        at_hand = class_weights.stick_evidence(state, sticks)
        return at_hand if stage.background is None else add_evidence(at_hand, stage.background.sticks)

    if not state.sums_indicators:
        state = class_weights.update_class_weights(spec, state, evidence(state))
    if stage.shared:
        if isinstance(sticks, class_weights.WeightQuadratic):
            state = class_weights.update_weight_effects(spec, state, sticks)
            state = variances.update_weight_effect_tau(spec, state)
        state = variances.update_stick_tau(spec, state)
    # The summed factor goes last, so that its moments are worked out once a sweep. q(rho) only records its mean.
    return tilted(class_weights.update_slab_rates(spec, state), evidence(state)) if state.sums_indicators else state


def _update_profiles(
    stage: Stage, state: State, evidence: Quadratic | symptom_effects.EffectQuadratic | Slopes
) -> State:
    spec = stage.spec
    if isinstance(evidence, Slopes):  # `quasi_newton` moves the means
        state = variances.update_symptom_effect_tau(spec, update_sigma2(spec, state, evidence))
    elif stage.shared and isinstance(evidence, symptom_effects.EffectQuadratic):
        state = symptom_effects.update_shared_effects(spec, state, evidence)
        for term in range(state.tree_effect_mean.shape[-1]):
            state = symptom_effects.update_tree_effect(spec, state, evidence, term)
        state = variances.update_symptom_effect_tau(spec, state)
    else:
        step = profiles.update_leaf_profiles if stage.profiles == "leaves" else profiles.update_profiles
        state = step(spec, state, symptom_effects.profile_evidence(spec, state, evidence))
    return variances.update_profile_tau(spec, state) if stage.shared else state
