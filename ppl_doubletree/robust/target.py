"""One target domain under `target_model`, from its deaths' log-likelihoods to its offsets and its CSMFs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import Observations
from ppl_doubletree.robust.domains import Domain, Fractions
from ppl_doubletree.robust.members import FittedModel
from ppl_doubletree.robust.mixes import posterior, shares, smoothed_mix, stratum_mix
from ppl_doubletree.robust.model import SiteMisfit
from ppl_doubletree.robust.offsets import learn_offsets
from ppl_doubletree.robust.posterior import MixPosterior, pooled_with_labelled
from ppl_doubletree.robust.prior import MixPrior
from ppl_doubletree.robust.recipe import Recipe

_SELECTION_ROUNDS = 6


def shift_of(excess: float, of_sources: Sequence[float], recipe: Recipe) -> float:
    """From 0 to 1. The target's own excess has half of the say, and those of any held-out sources the other half."""
    first, *others = (each / (each + recipe.half_shift) for each in (excess, *of_sources))
    return (first + sum(others) / len(others)) / 2 if others else first


@dataclass(frozen=True)
class Target:
    """The methods take the deaths' log-likelihoods as the sources give them, before any sharpening.

    `need` is for the sources' mix as a prior. It is 1, but where the classes hold as they are it is only the `shift`.
    """

    domain: Domain
    shift: float
    need: float
    misfit: SiteMisfit
    recipe: Recipe

    @classmethod
    def of(
        cls, domain: Domain, scores: Float[Tensor, "death cause"], shift: float, classes_hold: bool, recipe: Recipe
    ) -> Target:
        sources = domain.sources.sum((0, 1))
        guess = posterior(scores, smoothed_mix(sources)).mean(0)
        misfit = SiteMisfit.of(shift, guess, sources, domain.n_sources, recipe)
        return cls(domain, shift, shift if classes_hold else 1.0, misfit, recipe)

    @property
    def trusted(self) -> SiteMisfit:
        """Without `shrink_csmf`, the misfit widens the intervals and leaves the likelihood as it is."""
        return self.misfit if self.domain.problem.options.shrink_csmf else self.misfit._replace(sharpness=1, error=0)

    @property
    def worth(self) -> float:
        return len(self.domain.stratum) * self.trusted.power(len(self.domain.stratum))

    @property
    def shrinkage(self) -> float:
        """The part of a loose prior's pull that is owed to the misfit."""
        strength = self.recipe.loose_strength * self.domain.problem.spec.n_causes
        return (1 - self.trusted.power(len(self.domain.stratum))) * strength / (strength + self.worth)

    def offsets(
        self, model: FittedModel, deaths: Observations, scores: Float[Tensor, "death cause"]
    ) -> Float[Tensor, "2 symptom"]:
        """Their mode and their variances, from an even sample of the deaths."""
        problem, sharpness = self.domain.problem, self.trusted.sharpness
        if not (problem.options.adapt and self.shift):
            return scores.new_zeros(2, problem.spec.n_symptoms)
        stride = -(-len(scores) // problem.spec.plan.offset_deaths)
        deaths, scores = Observations(*(column[::stride] for column in deaths)), scores[::stride]
        sample = replace(self, domain=replace(self.domain, stratum=deaths.stratum))

        def mixes(sharpened: Tensor) -> Tensor:
            return torch.stack([found.chance @ found.mix for found in sample._strata(sharpened)])[deaths.stratum]

        variance = scores.new_full((problem.spec.n_symptoms,), self.misfit.offset_scale**2)
        logits, power = model.logits(deaths, self.domain.number), self.misfit.power(len(scores))
        return torch.stack(learn_offsets(logits, deaths.answers, sharpness * scores, variance, 1.0, power, mixes))

    def fractions(self, scores: Float[Tensor, "death cause"]) -> Fractions:
        strata = []
        for found in self._strata(self.trusted.sharpness * scores):
            mean, known, unknown, transfer = found.csmf(self.misfit)
            if self.domain.problem.options.transfer_error and bool(found.labelled.any()):
                mean, transfer = pooled_with_labelled(mean, transfer, found.labelled)
            strata.append((mean, found.chance @ found.mix, known, unknown, transfer))
        return self.domain.fractions(strata)

    def _strata(self, sharpened: Float[Tensor, "death cause"]) -> list[MixPosterior]:
        return [self._stratum(number, scores) for number, scores in self.domain.by_stratum(sharpened)]

    def _stratum(self, number: int, sharpened: Float[Tensor, "death cause"]) -> MixPosterior:
        domain, power = self.domain, self.trusted.power(len(sharpened))
        plain, labelled = domain.problem.spec.csmf_prior[domain.number, number], domain.labelled[number]
        if not domain.problem.options.shrink_csmf:
            return MixPosterior.of(sharpened, MixPrior.plain(plain), power, labelled)
        # The mix of a few sources says little of a site that is unlike them.
        evenness = self.recipe.evenness * self.shift / domain.n_sources
        usual = left = stratum_mix(domain.sources, number).lerp(shares(plain), evenness)
        for _ in range(_SELECTION_ROUNDS if domain.has_selected else 1):
            centre = domain.what_was_left(usual, left, number, len(sharpened)) if domain.has_selected else usual
            found = MixPosterior.of(sharpened, MixPrior.around(centre, plain, self.need, self.recipe), power, labelled)
            left = found.chance @ found.prior.mean(len(sharpened) * found.shares + labelled)
        return found
