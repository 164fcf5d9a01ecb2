"""The default's model of one target, given what the sources taught. `docs/robust.md` gives it in words."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float, Int8
from torch import Tensor

from ppl_doubletree.robust.logits import Logits
from ppl_doubletree.robust.prior import MixPrior
from ppl_doubletree.robust.recipe import Recipe


class SiteMisfit(NamedTuple):
    """How far a target is from the sources' model. The `shift`, from 0 to 1, sets all of it but sampling noise."""

    offset_scale: float
    sharpness: float
    error: float
    confusion: float

    @classmethod
    def of(
        cls, shift: float, mix: Float[Tensor, "cause"], sources: Float[Tensor, "cause"], sites: float, recipe: Recipe
    ) -> SiteMisfit:
        """`mix` is a first guess of the target's. `sources` counts the labelled deaths, from so many `sites`.

        The sources' own quirks add to the target's, as far as they do not average out.
        """
        by_cause = shift * recipe.cause_error + 1 / (sources + 1)
        error = shift * recipe.common_error * (1 + 1 / sites) + float(mix.square() @ by_cause)
        return cls(recipe.offset_scale * shift**0.5, 1 + shift * recipe.sharpening, error, shift * recipe.confusion)

    def power(self, deaths: int) -> float:
        """What is left of a likelihood that is only right to within an exponential divergence whose mean is `error`.

        This is the coarsened posterior of Miller and Dunson (2019). No number of deaths is worth over 1 / `error`.
        """
        return 1 / (1 + deaths * self.error)

    def exchange(self, together: Float[Tensor, "*kind cause cause"], deaths: int) -> Float[Tensor, "*kind cause cause"]:
        """The variance of the share of the deaths that two causes trade, given their probabilities' mean product."""
        mix = together.sum(-1, keepdim=True)
        return together * (1 / max(deaths, 1) + self.error + self.confusion * (mix + mix.mT))


def target_model(
    scores: Float[Tensor, "death cause"],
    logits: Logits,
    answers: Int8[Tensor, "death symptom"],
    prior: MixPrior,
    misfit: SiteMisfit,
) -> Float[Tensor, "cause"]:
    """Returns the shares of the causes among the deaths, whose log-likelihoods in the sources are the `scores`."""
    import pyro  # a fit needs the rest of this module alone, and is the sooner to start
    import pyro.distributions as dist

    mix = pyro.sample("mix", dist.Dirichlet(torch.ones_like(scores[0])).mask(False))  # the prior's support
    pyro.factor("mix_prior", prior.log_prob(mix))

    scores = misfit.sharpness * scores
    if misfit.offset_scale:
        scale = scores.new_full(answers.shape[1:], misfit.offset_scale)
        offset = pyro.sample("offset", dist.Cauchy(0, scale).to_event(1))
        scores = scores + logits.offset_by(offset).log_likelihood(answers) - logits.log_likelihood(answers)

    with pyro.plate("deaths", len(answers), device=str(answers.device)):
        pyro.factor("answers", misfit.power(len(answers)) * (scores + mix.log()).logsumexp(1))

    chance = (scores + mix.log()).softmax(1)
    exchange = misfit.exchange(chance.T @ chance / len(answers), len(answers))
    traded = (pyro.sample("traded", dist.Normal(0 * exchange.detach(), 1).to_event(2)) * exchange.sqrt()).triu(1)
    return pyro.deterministic("shares", chance.mean(0) + traded.sum(0) - traded.sum(1))
