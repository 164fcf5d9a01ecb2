"""Terms with too many features for Step 1e's closed form, as when every earlier answer is a parent.

All symptoms read one design, so their logits are one matrix product, and no matrix over pairs of features is formed.
A pass gives the ELBO's slopes, which `quasi_newton` climbs, and the precisions, which set q's variances as ever.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.profiles import profile_logits, profile_sigma2
from ppl_doubletree.cavi.updates.symptom_effects import shared_prior
from ppl_doubletree.model.answers import each_answer
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import terms_of


class Slopes(NamedTuple):
    """Of the deaths' part of the ELBO in the means: its gradient, and the diagonal of the bound's curvature.

    `information` is the logistic likelihood's own curvature, which the bound overstates for a rare symptom.
    """

    profile: Float[Tensor, "batch cause klass symptom"]
    precision: Float[Tensor, "batch cause klass symptom"]
    information: Float[Tensor, "batch cause klass symptom"]
    shared: Float[Tensor, "batch symptom feature"]
    shared_precision: Float[Tensor, "batch symptom feature"]


class Design:
    """The columns of all terms on the symptoms, and the place of each symptom's features among them."""

    def __init__(self, spec: Spec) -> None:
        self._terms = terms_of(spec, on_sticks=False)

    def __call__(self, chunk: Chunk) -> Float[Tensor, "data block death column"]:
        if chunk.cached_features is not None:
            return chunk.cached_features
        return torch.cat([term.design(chunk) for term in self._terms], dim=-1)

    def to_columns(self, values: Float[Tensor, "*batch symptom feature"]) -> Float[Tensor, "*batch symptom column"]:
        parts = values.split([len(term.lengths()) for term in self._terms], dim=-1)
        return torch.cat([term.to_columns(part) for term, part in zip(self._terms, parts, strict=True)], dim=-1)

    def to_features(self, values: Float[Tensor, "*batch symptom column"]) -> Float[Tensor, "*batch symptom feature"]:
        parts = values.split([term.n_columns() for term in self._terms], dim=-1)
        return torch.cat([term.to_features(part) for term, part in zip(self._terms, parts, strict=True)], dim=-1)


class DenseAnswerScores:
    """The answers' part of F_ik^(c), where each death has its own logits."""

    def __init__(self, spec: Spec, state: State) -> None:
        self._design, self._profile = Design(spec), profile_logits(spec, state)
        self._effect = Moments(*map(self._design.to_columns, (state.shared_effect_mean, state.shared_effect_sigma2)))

    def mean_logits(self, chunk: Chunk) -> Float[Tensor, "batch block candidate klass death symptom"]:
        return _logits(chunk, self._design(chunk), self._profile.mean, self._effect.mean)

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], Slopes]]:
        design, signs = self._design(chunk), chunk.answers.to(chunk.weight.dtype)[:, :, None, None]
        squares, observed = design * design, signs.abs()
        mean = _logits(chunk, design, self._profile.mean, self._effect.mean)
        level, curvature = tangent(
            Moments(mean, _logits(chunk, squares, self._profile.variance, self._effect.variance))
        )

        def by_feature(values: Tensor, columns: Tensor) -> Tensor:
            by_death = values.flatten(2, 3).sum(2) if values.shape[2:4] != (1, 1) else values[:, :, 0, 0]
            return self._design.to_features(by_death.flatten(1, 2).mT @ columns.flatten(1, 2))

        def collect(responsibility: Tensor) -> Slopes:
            share = responsibility[..., None] * observed
            precision, yes = curvature * share, mean.sigmoid()
            slope = (share * signs).mul_(0.5).addcmul_(precision, mean, value=-1)
            information = yes.addcmul_(yes, yes, value=-1).mul_(share)
            by_cause = (chunk.pool(by_death.sum(4)) for by_death in (slope, precision, information))
            return Slopes(*by_cause, by_feature(slope, design), by_feature(precision, squares))  # type: ignore[call-arg]

        return each_answer(mean, signs, level, observed).sum(-1), collect


def update_sigma2(spec: Spec, state: State, slopes: Slopes) -> State:
    """Step 1e's variances, which do not depend on the means."""
    return state._replace(
        profile_sigma2=profile_sigma2(spec, state, slopes.precision),
        shared_effect_sigma2=1 / (slopes.shared_precision + 1 / shared_prior(spec, state)),
    )


def _logits(
    chunk: Chunk,
    design: Float[Tensor, "data block death column"],
    profile: Float[Tensor, "batch cause klass symptom"],
    effect: Float[Tensor, "batch symptom column"],
) -> Float[Tensor, "batch block candidate klass death symptom"]:
    shift = (design.flatten(1, 2) @ effect.mT).unflatten(1, design.shape[1:3])
    return chunk.pick(profile)[..., None, :] + shift[:, :, None, None]
