"""The posterior of `target_model` given the offsets: under each kind of site by EM and linear response, then mixed."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.robust.mixes import iterate_mix, likelihood, shares
from ppl_doubletree.robust.model import SiteMisfit
from ppl_doubletree.robust.prior import Counts, MixPrior

Covariances = Float[Tensor, "kind cause cause"]


class MixPosterior(NamedTuple):
    """Under each kind of site: its `chance`, the mean `mix`, and the mean product of the deaths' probabilities."""

    prior: MixPrior
    chance: Float[Tensor, "kind"]
    mix: Counts
    together: Covariances
    deaths: int
    labelled: Float[Tensor, "cause"]

    @classmethod
    def of(
        cls, scores: Float[Tensor, "death cause"], prior: MixPrior, power: float, labelled: Float[Tensor, "cause"]
    ) -> MixPosterior:
        """The `labelled` deaths are a random sample of the site's, and count at full power."""
        chance, deaths = likelihood(scores), len(scores)
        first = prior.mean(labelled.expand_as(prior.concentration))
        mix, _ = iterate_mix(chance, first, lambda counts: prior.mean(power * counts + labelled))
        assigned, together = torch.empty_like(chance), mix.new_empty(*mix.shape, mix.shape[1])
        for kind, weights in enumerate(mix):  # filled in place, since a large fit's peak is here
            torch.mul(chance, weights, out=assigned).div_(assigned.sum(1, keepdim=True))
            together[kind] = assigned.T @ assigned / max(deaths, 1)
        found = cls(prior, prior.weight, mix, together, deaths, labelled)

        # The evidence if the expected counts had been seen (Cheeseman and Stutz 1996), and the room that they have.
        counts = power * deaths * found.shares
        evidence = power * (mix @ chance.T).log_().sum(1) - (counts * mix.log()).sum(1)
        evidence += prior.log_evidence(counts + labelled) - found._feedback(power * deaths)[1].logdet() / 2
        return found._replace(chance=(evidence + prior.weight.log()).softmax(0))

    @property
    def shares(self) -> Counts:
        """Of the causes among the unlabelled deaths."""
        return self.together.sum(2)

    def covariance(self, misfit: SiteMisfit) -> Covariances:
        """Of those shares: what the causes trade given the mix, and what they follow of the mix's own doubt."""
        doubt, feedback = self._feedback(misfit.power(self.deaths) * self.deaths)
        following = torch.linalg.solve_ex(feedback, doubt).result - doubt
        exchange = misfit.exchange(self.together, self.deaths)
        return _trade(exchange) + (following + following.mT) * (1 / max(self.deaths, 1) + misfit.error) / 2

    def csmf(self, misfit: SiteMisfit) -> tuple[Tensor, ...]:
        """The CSMF, of which the deaths are a sample: its mean, and three covariances. They are those with the causes
        taken as known, with them unknown but the model right, and what the `misfit` adds to that.

        The site's own fractions stray from the model's `mix` by the misfit, which weakens their prior.
        """
        strength = self.prior.concentration.sum(1, keepdim=True)
        prior = self.prior._replace(concentration=self.prior.concentration / (1 + strength * misfit.error))
        counts = self.deaths * self.shares + self.labelled
        means, total = prior.mean(counts), (prior.concentration + counts).sum(1)[:, None, None]
        slope = _trade(means[:, :, None] * means[:, None])
        response = slope @ prior.log_covariance(counts)  # of the mean to the counts

        def through(covariances: Covariances) -> Float[Tensor, "cause cause"]:
            return einsum("k,kcd->cd", self.chance, response @ covariances @ response.mT) * self.deaths**2

        mean, known = self.chance @ means, einsum("k,kcd->cd", self.chance, response @ slope * total / (total + 1))
        between = (means - mean).T * self.chance @ (means - mean)
        right = through(self.covariance(SiteMisfit(0, 1, 0, 0)))
        return mean, known, known + right + between, through(self.covariance(misfit)) - right

    def _feedback(self, worth: float) -> tuple[Covariances, Covariances]:
        """A death's covariance of cause, V; and I - worth V S, where S is the covariance of the log mix given causes.

        A rise in the shares raises the mix, which raises the shares again (Giordano, Broderick and Jordan 2018).
        """
        doubt, spread = _trade(self.together), self.prior.log_covariance(worth * self.shares + self.labelled)
        return doubt, torch.diag_embed(torch.ones_like(self.mix)) - worth * doubt @ spread


def pooled_with_labelled(
    mean: Float[Tensor, "cause"], transfer: Float[Tensor, "cause cause"], labelled: Float[Tensor, "cause"]
) -> tuple[Float[Tensor, "cause"], Float[Tensor, "cause cause"]]:
    """The site's own labelled deaths see past the misfit. Each cause's estimate gives way to them by its variance."""
    kept = 1 / (1 + labelled.sum() * transfer.diag().clamp(min=0) / (mean * (1 - mean)))
    pooled = shares(mean.lerp(shares(labelled + mean), 1 - kept))
    onto = kept.sqrt().diag() - pooled[:, None] * kept.sqrt()
    return pooled, onto @ transfer @ onto.T


def _trade(variance: Covariances) -> Covariances:
    """The covariance of shares that each two causes trade independently, with these variances."""
    return torch.diag_embed(variance.sum(2)) - variance
