"""Step 1e under terms that shift the symptoms' logits, where each death has its own bound.

The terms are linear in their features, so one Gaussian update serves them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.bound import tangent
from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.divergences import gaussian_kl, wide
from ppl_doubletree.cavi.profiles import prior_variance, profile_logits, update_profiles
from ppl_doubletree.cavi.state import State
from ppl_doubletree.model.diffusion import Moments, Quadratic, path_sum, solve
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import SymptomCovariates, terms_of


class EffectQuadratic(NamedTuple):
    """The quadratic form in the profile logits, the shared effects and each cause's own covariate effects."""

    precision: Float[Tensor, "batch cause klass symptom"]
    linear: Float[Tensor, "batch cause klass symptom"]
    cross: Float[Tensor, "batch cause klass symptom feature"]
    gram: Float[Tensor, "batch symptom feature feature"]
    shared_linear: Float[Tensor, "batch symptom feature"]
    tree_gram: Float[Tensor, "batch cause symptom term feature"]
    tree_linear: Float[Tensor, "batch cause symptom term"]


def features(spec: Spec, chunk: Chunk) -> Float[Tensor, "data symptom block feature death"]:
    parts = [term.features(chunk).permute(0, 3, 1, 4, 2) for term in terms_of(spec, on_sticks=False)]
    return torch.cat([part.expand(-1, spec.n_symptoms, -1, -1, -1) for part in parts], dim=3)


def death_logits(
    chunk: Chunk,
    design: Float[Tensor, "data symptom block feature death"],
    profile: Float[Tensor, "batch cause klass symptom"],
    shared: Float[Tensor, "batch symptom feature"],
    own: Float[Tensor, "batch cause symptom term"],
) -> Float[Tensor, "batch symptom block candidate klass death"]:
    """The linear predictor. Given variances and the squared design, it is the predictor's variance."""
    offset = (shared[:, :, None, None] @ design)[:, :, :, :, None]
    if own.shape[-1]:
        offset = offset + (chunk.pick(own).permute(0, 3, 1, 2, 4) @ design[:, :, :, : own.shape[-1]])[:, :, :, :, None]
    return chunk.pick(profile).permute(0, 4, 1, 2, 3).contiguous()[..., None] + offset


def collect_evidence(
    spec: Spec,
    chunk: Chunk,
    design: Float[Tensor, "data symptom block feature death"],
    precision: Float[Tensor, "batch symptom block candidate klass death"],
    signed: Float[Tensor, "batch symptom block candidate klass death"],
) -> EffectQuadratic:
    """Sum each death's evidence about its own logits into evidence about the parameters."""
    terms = spec.n_terms * (spec.symptom_effects == "tree")
    rows = design.transpose(-1, -2)

    def by_cause(values: Tensor, position: int) -> Tensor:
        return chunk.pool(values.movedim(1, position), spec.n_causes)

    by_candidate, signed_by_candidate = precision.sum(4), signed.sum(4)
    weighted = (by_candidate[:, :, :, :, None] * design[:, :, :, None, :terms]).flatten(3, 4)
    return EffectQuadratic(
        precision=by_cause(precision.sum(-1), 4),
        linear=by_cause(signed.sum(-1), 4),
        cross=by_cause((precision.flatten(3, 4) @ rows).unflatten(3, precision.shape[3:5]), 4),
        gram=((design * by_candidate.sum(3, keepdim=True)) @ rows).sum(2),
        shared_linear=(signed_by_candidate.sum(3, keepdim=True) @ rows).sum((2, 3)),
        tree_gram=by_cause((weighted @ rows).unflatten(3, (precision.shape[3], terms)), 3),
        tree_linear=by_cause(signed_by_candidate @ rows[..., :terms], 3),
    )


def signed_answers(chunk: Chunk) -> Float[Tensor, "data symptom block 1 1 death"]:
    return chunk.answers.permute(0, 3, 1, 2).contiguous().to(chunk.weight.dtype)[:, :, :, None, None]


class OwnAnswerScores:
    """The answers' part of F_ik^(c), where each death has its own logits."""

    def __init__(self, spec: Spec, state: State) -> None:
        logit = profile_logits(spec, state)
        self._spec = spec
        self._mean = (logit.mean, state.shared_effect_mean, SymptomCovariates(spec).departures(state.tree_effect_mean))
        self._variance = (
            logit.variance,
            state.shared_effect_sigma2,
            SymptomCovariates(spec).departures(state.tree_effect_sigma2),
        )

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], EffectQuadratic]]:
        design, signs = features(self._spec, chunk), signed_answers(chunk)
        observed = signs.abs()
        mean = death_logits(chunk, design, *self._mean)
        level, curvature = tangent(Moments(mean, death_logits(chunk, design * design, *self._variance)))

        def collect(responsibility: Tensor) -> EffectQuadratic:
            share = responsibility[:, None]
            return collect_evidence(self._spec, chunk, design, curvature * observed * share, share * (signs / 2))

        return level.mul_(observed).addcmul_(mean, signs, value=0.5).sum(1), collect


def shared_groups(spec: Spec) -> tuple[Float[Tensor, "feature 5"], Float[Tensor, "feature"]]:
    """Which prior variance each shared feature has, and the edge length that multiplies it."""
    kinds, terms = torch.eye(5, dtype=spec.dtype, device=spec.device), terms_of(spec)
    members = [kinds[term.kind].expand(len(term.lengths()), -1) for term in terms]
    return torch.cat(members), torch.cat([term.lengths() for term in terms])


def shared_prior(spec: Spec, state: State) -> Float[Tensor, "batch 1 feature"]:
    members, lengths = shared_groups(spec)
    return (state.effect_tau @ members.T * lengths)[:, None]


def profile_evidence(spec: Spec, state: State, evidence: Quadratic | EffectQuadratic) -> Quadratic:
    """The evidence about the profile logits, with the effects at their means."""
    if isinstance(evidence, Quadratic):
        return evidence
    own = SymptomCovariates(spec).departures(state.tree_effect_mean)
    explained = (evidence.cross * state.shared_effect_mean[:, None, None]).sum(-1)
    explained = explained + (evidence.cross[..., : own.shape[-1]] * own[:, :, None]).sum(-1)
    return Quadratic(evidence.precision, evidence.linear - explained)


def update_shared_effects(spec: Spec, state: State, evidence: EffectQuadratic) -> State:
    """Step 1e for the profiles and the shared effects together, since their means trade off against each other."""
    prior, cross = prior_variance(spec, state)[..., None], evidence.cross
    without_shared = state._replace(shared_effect_mean=torch.zeros_like(state.shared_effect_mean))
    sources = torch.cat([profile_evidence(spec, without_shared, evidence).linear[..., None], cross], dim=-1)
    pull = solve(spec.cause_tree, prior, Quadratic(evidence.precision[..., None], sources))
    absorbed = einsum("bckjp,bckjq->bjpq", cross, path_sum(spec.cause_tree, pull * prior))

    own = SymptomCovariates(spec).departures(state.tree_effect_mean)
    linear = evidence.shared_linear - (evidence.tree_gram * own[..., None]).sum((1, 3)) - absorbed[..., 0]
    gram = evidence.gram + torch.diag_embed(1 / shared_prior(spec, state))
    state = state._replace(
        shared_effect_mean=torch.linalg.solve_ex(gram - absorbed[..., 1:], linear[..., None]).result[..., 0],
        shared_effect_sigma2=1 / gram.diagonal(dim1=-2, dim2=-1),
    )
    return update_profiles(spec, state, profile_evidence(spec, state, evidence))


def update_tree_effect(spec: Spec, state: State, evidence: EffectQuadratic, term: int) -> State:
    """One covariate's increments on the whole cause tree."""
    tree = spec.cause_tree
    own, gram = SymptomCovariates(spec).departures(state.tree_effect_mean), evidence.tree_gram[:, :, :, term]
    linear = (
        evidence.tree_linear[..., term]
        - (evidence.cross[..., term] * path_sum(tree, state.profile_mean)).sum(2)
        - (gram * state.shared_effect_mean[:, None]).sum(-1)
        - (gram[..., : own.shape[-1]] * own).sum(-1)
        + gram[..., term] * own[..., term]
    )
    mean, variance = state.tree_effect_mean.clone(), state.tree_effect_sigma2.clone()
    leaves = Quadratic(gram[..., term], linear)
    mean[..., term], variance[..., term] = SymptomCovariates(spec).tree_step(state.effect_tau, leaves)
    return state._replace(tree_effect_mean=mean, tree_effect_sigma2=variance)


def symptom_effect_kl(spec: Spec, state: State) -> Float[Tensor, "batch"]:
    shared = gaussian_kl(state.shared_effect_mean, state.shared_effect_sigma2, shared_prior(spec, state))
    prior = SymptomCovariates(spec).tree_prior(state.effect_tau)[:, 1:, :, None]
    own = gaussian_kl(state.tree_effect_mean, state.tree_effect_sigma2, prior)
    return shared.sum((1, 2), dtype=wide(shared)) + own.sum((1, 2, 3), dtype=wide(own))
