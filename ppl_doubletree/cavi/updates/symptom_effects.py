"""Step 1e under terms that shift the symptoms' logits, where each row of the design has its own bound.

The terms are linear in their features, so one Gaussian update serves them all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum
from torch.nn.functional import pad

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.divergences import gaussian_kl, wide
from ppl_doubletree.cavi.updates.profiles import prior_mean, prior_variance, profile_logits, update_profiles
from ppl_doubletree.model.answers import each_answer, shared_weights
from ppl_doubletree.model.diffusion import Moments, Quadratic, path_sum, plus, solve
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


Features = Float[Tensor, "data block #symptom feature #death"]
Logits = Float[Tensor, "batch block symptom candidate klass #death"]


def features(spec: Spec, chunk: Chunk) -> Features:
    """In a uniform chunk, a block's first death stands for them all."""
    if chunk.cached_features is not None:
        return chunk.cached_features
    if chunk.uniform:
        chunk = chunk._replace(domain=chunk.domain[:, :, :1], covariates=chunk.covariates[:, :, :1])
    # In memory the blocks come last but one, so that a symptom's deaths make one long product.
    parts = [term.features(chunk).permute(0, 3, 4, 1, 2) for term in terms_of(spec, on_sticks=False)]
    symptoms = max(part.shape[1] for part in parts)
    return torch.cat([part.expand(-1, symptoms, -1, -1, -1) for part in parts], dim=2).contiguous().movedim(3, 1)


def death_logits(
    chunk: Chunk,
    design: Features,
    profile: Float[Tensor, "batch cause klass symptom"],
    shared: Float[Tensor, "batch symptom feature"],
    by_cause: Float[Tensor, "batch cause symptom term"],
) -> Logits:
    """The linear predictor. Given variances and the squared design, it is the predictor's variance."""
    terms = by_cause.shape[-1]
    shift = einsum("bjf,btjfn->btjn", shared, design)[:, :, :, None]
    if terms:
        shift = shift + _product(chunk.pick(by_cause).transpose(2, 3), design[:, :, :1, :terms])
    return chunk.pick(profile).movedim(-1, 2).contiguous()[..., None] + shift.contiguous()[:, :, :, :, None]


class Answers:
    """A chunk's answers against logits that differ by death or, if it is uniform, only by block."""

    def __init__(self, spec: Spec, chunk: Chunk) -> None:
        self._spec, self._chunk, self._answers, self.design = spec, chunk, chunk.design(), features(spec, chunk)
        if not chunk.uniform:
            self._signs, self._asked = self._answers.mT.contiguous()[:, :, :, None, None].chunk(2, dim=2)

    def total(self, logit: Logits, level: Logits) -> Float[Tensor, "batch block candidate klass death"]:
        """Each death's sum of `each_answer`. It overwrites `level`."""
        if self._chunk.uniform:
            return block_product(
                shared_weights(logit[..., 0].movedim(2, -1), level[..., 0].movedim(2, -1)), self._answers.mT
            )
        return each_answer(logit, self._signs, level, self._asked).sum(2)

    def evidence(self, curvature: Logits, share: Float[Tensor, "batch block candidate klass death"]) -> EffectQuadratic:
        """Sum the deaths' evidence about their logits into evidence about the parameters. It overwrites `curvature`."""
        chunk, design, rows = self._chunk, self.design, self.design.mT
        terms = self._spec.n_terms * (self._spec.symptom_effects == "tree")
        signed, asked = block_product(share, self._answers).chunk(2, dim=-1)
        if chunk.uniform:
            precision = curvature.mul_(asked.movedim(-1, 2)[..., None])
            by_candidate = signed.sum(3).transpose(2, 3)[..., None] / 2
        else:
            precision = curvature.mul_(self._asked).mul_(share[:, :, None])
            by_candidate = self._signs[:, :, :, 0] * (share.sum(3) / 2)[:, :, None]

        def by_cause(values: Tensor, position: int) -> Tensor:
            return chunk.pool(values.movedim(2, position))

        moments = _product(precision.flatten(3, 4), pad(rows, (1, 0), value=1))
        moments, precision = by_cause(moments.unflatten(3, precision.shape[3:5]), 4), precision.sum(4)
        by_death = precision.sum(3, keepdim=True) if precision.shape[3] > 1 else precision
        if design.shape[2] == 1:
            gram = einsum("btjn,btfgn->bjfg", by_death[:, :, :, 0], design[:, :, 0, :, None] * design)
        else:
            gram = einsum("btjfn,btjgn->bjfg", design * by_death, design)
        weighted = (precision[:, :, :, :, None] * design[:, :, :1, None, :terms]).flatten(3, 4)
        return EffectQuadratic(
            precision=moments[..., 0],
            linear=chunk.pool(signed) / 2,
            cross=moments[..., 1:],
            gram=gram,
            shared_linear=einsum("btjcn,btjfn->bjf", by_candidate, design),
            tree_gram=by_cause(_product(weighted, rows).unflatten(3, (precision.shape[3], terms)), 3),
            tree_linear=by_cause(_product(by_candidate, rows[:, :, :1, :, :terms]), 3),
        )


def _product(left: Float[Tensor, "batch block symptom row inner"], right: Tensor) -> Tensor:
    """Where the symptoms share their features, a block takes one product for them all."""
    if left.shape[-1] == 1:
        return left * right
    return block_product(left, right[:, :, 0]) if right.shape[2] == 1 else left @ right


def effect_parts(spec: Spec, state: State) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The arguments of `death_logits` that give the logits' means, and those that give their variances."""
    logit, departures = profile_logits(spec, state), SymptomCovariates(spec).departures
    return (
        (logit.mean, state.shared_effect_mean, departures(state.tree_effect_mean)),
        (logit.variance, state.shared_effect_sigma2, departures(state.tree_effect_sigma2)),
    )


class RowAnswerScores:
    """The answers' part of F_ik^(c), where each row of the design has its own logits."""

    def __init__(self, spec: Spec, state: State) -> None:
        self._spec, (self._mean, self._variance) = spec, effect_parts(spec, state)

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], EffectQuadratic]]:
        answers = Answers(self._spec, chunk)
        mean = death_logits(chunk, answers.design, *self._mean)
        level, curvature = tangent(Moments(mean, death_logits(chunk, answers.design.square(), *self._variance)))
        return answers.total(mean, level), partial(answers.evidence, curvature)


def shared_groups(spec: Spec) -> tuple[Float[Tensor, "feature effect"], Float[Tensor, "feature"]]:
    """Which prior variance each shared feature has, and the edge length that multiplies it."""
    kinds, terms = torch.eye(len(spec.effect_names), dtype=spec.dtype, device=spec.device), terms_of(spec)
    members = [kinds[term.kind].expand(len(term.lengths()), -1) for term in terms]
    return torch.cat(members), torch.cat([term.lengths() for term in terms])


def shared_prior(spec: Spec, state: State) -> Float[Tensor, "batch #symptom feature"]:
    members, lengths = shared_groups(spec)
    return spec.prior_variance("shared", (state.effect_tau @ members.T * lengths)[:, None])


def profile_evidence(spec: Spec, state: State, evidence: Quadratic | EffectQuadratic) -> Quadratic:
    """The evidence about the profile logits, with the effects at their means."""
    if isinstance(evidence, Quadratic):
        return evidence
    by_cause = SymptomCovariates(spec).departures(state.tree_effect_mean)
    explained = (evidence.cross * state.shared_effect_mean[:, None, None]).sum(-1)
    explained = explained + (evidence.cross[..., : by_cause.shape[-1]] * by_cause[:, :, None]).sum(-1)
    return Quadratic(evidence.precision, evidence.linear - explained)


def update_shared_effects(spec: Spec, state: State, evidence: EffectQuadratic) -> State:
    """Step 1e for the profiles and the shared effects together, since their means trade off against each other."""
    prior, cross = prior_variance(spec, state)[..., None], evidence.cross
    without_shared = state._replace(shared_effect_mean=torch.zeros_like(state.shared_effect_mean))
    linear, shared_linear = profile_evidence(spec, without_shared, evidence).linear, evidence.shared_linear
    if (centre := prior_mean(spec)) is not None:
        centre = path_sum(spec.cause_tree, centre)
        linear = linear - evidence.precision * centre
        shared_linear = shared_linear - (cross * centre[..., None]).sum((1, 2))
    sources = torch.cat([linear[..., None], cross], dim=-1)
    pull = solve(spec.cause_tree, prior, Quadratic(evidence.precision[..., None], sources))
    absorbed = einsum("bckjp,bckjq->bjpq", cross, path_sum(spec.cause_tree, pull * prior))

    by_cause = SymptomCovariates(spec).departures(state.tree_effect_mean)
    linear = shared_linear - (evidence.tree_gram * by_cause[..., None]).sum((1, 3)) - absorbed[..., 0]
    precision = 1 / shared_prior(spec, state)
    linear, gram = plus(linear, spec.prior_mean("shared"), precision), evidence.gram + torch.diag_embed(precision)
    state = state._replace(
        shared_effect_mean=torch.linalg.solve_ex(gram - absorbed[..., 1:], linear[..., None]).result[..., 0],
        shared_effect_sigma2=1 / gram.diagonal(dim1=-2, dim2=-1),
    )
    return update_profiles(spec, state, profile_evidence(spec, state, evidence))


def update_tree_effect(spec: Spec, state: State, evidence: EffectQuadratic, term: int) -> State:
    """One covariate's increments on the whole cause tree."""
    tree = spec.cause_tree
    by_cause, gram = SymptomCovariates(spec).departures(state.tree_effect_mean), evidence.tree_gram[:, :, :, term]
    linear = (
        evidence.tree_linear[..., term]
        - (evidence.cross[..., term] * path_sum(tree, state.profile_mean)).sum(2)
        - (gram * state.shared_effect_mean[:, None]).sum(-1)
        - (gram[..., : by_cause.shape[-1]] * by_cause).sum(-1)
        + gram[..., term] * by_cause[..., term]
    )
    mean, variance = state.tree_effect_mean.clone(), state.tree_effect_sigma2.clone()
    leaves = Quadratic(gram[..., term], linear)
    mean[..., term], variance[..., term] = SymptomCovariates(spec).tree_step(state.effect_tau, leaves, term)
    return state._replace(tree_effect_mean=mean, tree_effect_sigma2=variance)


def symptom_effect_kl(spec: Spec, state: State) -> Float[Tensor, "batch"]:
    prior = shared_prior(spec, state)
    shared = gaussian_kl(state.shared_effect_mean, state.shared_effect_sigma2, prior, spec.prior_mean("shared"))
    prior = SymptomCovariates(spec).tree_prior(state.effect_tau)[:, 1:]
    on_tree = gaussian_kl(state.tree_effect_mean, state.tree_effect_sigma2, prior, spec.prior_mean("tree"))
    return shared.sum((1, 2), dtype=wide(shared)) + on_tree.sum((1, 2, 3), dtype=wide(on_tree))
