"""The prior on a target's mix of causes: like the sources', or an outbreak, or anything at all."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.robust.mixes import shares
from ppl_doubletree.robust.recipe import Recipe

Counts = Float[Tensor, "kind cause"]


class MixPrior(NamedTuple):
    """A mixture over kinds of site, each of which is conjugate to counts of causes.

    Where `outbreak` marks a cause, that cause's share is Beta(`shape`, `shape`). The other causes share the rest by a
    Dirichlet with this `concentration`.
    """

    weight: Float[Tensor, "kind"]
    concentration: Counts
    outbreak: Counts
    shape: float

    @classmethod
    def plain(cls, csmf_prior: Float[Tensor, "cause"]) -> MixPrior:
        return cls(csmf_prior.new_ones(1), csmf_prior[None], torch.zeros_like(csmf_prior)[None], 1.0)

    @classmethod
    def around(
        cls, usual: Float[Tensor, "cause"], csmf_prior: Float[Tensor, "cause"], need: float, recipe: Recipe
    ) -> MixPrior:
        """The user's `csmf_prior`, alone and after some deaths with the `usual` mix; and an outbreak of each cause.

        The four kinds are equally likely. The `need`, from 0 to 1, scales the strengths and an outbreak's chance.
        """
        if not need:
            return cls.plain(csmf_prior)
        count, each = len(usual), torch.ones_like(usual).diag()
        strength = need * count * usual.new_tensor([0, recipe.loose_strength, *[recipe.tight_strength] * (1 + count)])
        weight = shares(usual.new_tensor([1, 1, 1, *[need / count] * count]))
        outbreak = torch.cat([each.new_zeros(3, count), each])
        return cls(weight, csmf_prior + strength[:, None] * usual, outbreak, recipe.outbreak_shape)

    def log_prob(self, mix: Float[Tensor, "cause"]) -> Float[Tensor, ""]:
        rest, has_outbreak = 1 - self.outbreak, self.outbreak.sum(1)
        left = (rest * mix).sum(1)
        others = (rest * (self.concentration - 1) * (mix / left[:, None]).log()).sum(1) - self._log_beta(0 * rest)
        share = (self.shape - 1) * (self.outbreak @ mix.log() + left.log()) - (len(mix) - 2) * left.log()
        return (self.weight.log() + others + has_outbreak * share).logsumexp(0)

    def mean(self, counts: Counts) -> Counts:
        """The posterior mean of the mix."""
        others, inside, outside = self._posterior(counts)
        share = self.outbreak * inside / (inside + outside)
        return share + (1 - share.sum(1, keepdim=True)) * shares(others)

    def log_evidence(self, counts: Counts) -> Float[Tensor, "kind"]:
        """The log probability of a sequence of causes with these counts."""
        return self._log_beta(counts) - self._log_beta(0 * counts)

    def log_covariance(self, counts: Counts) -> Float[Tensor, "kind cause cause"]:
        """The posterior covariance of the log mix, but for a term that is common to all the causes."""
        others, inside, outside = self._posterior(counts)
        marked, total = self.outbreak[:, :, None], others.sum(1)[:, None, None]
        of_share = (1 / inside + 1 / outside)[:, :, None] - 1 / total
        among_others = torch.diag_embed((1 - self.outbreak) / (others + self.outbreak))
        return among_others + (marked + marked.mT) / total + of_share * marked * marked.mT

    def _posterior(self, counts: Counts) -> tuple[Counts, Float[Tensor, "kind 1"], Float[Tensor, "kind 1"]]:
        """The Dirichlet's parameters, which are zero for an outbreak's cause, and the Beta's two."""
        inside = (self.outbreak * counts).sum(1, keepdim=True)
        others = (1 - self.outbreak) * (self.concentration + counts)
        return others, self.shape + inside, self.shape + counts.sum(1, keepdim=True) - inside

    def _log_beta(self, counts: Counts) -> Float[Tensor, "kind"]:
        others, inside, outside = self._posterior(counts)
        beta = (inside.lgamma() + outside.lgamma() - (inside + outside).lgamma())[:, 0]
        return (others + self.outbreak).lgamma().sum(1) - others.sum(1).lgamma() + self.outbreak.sum(1) * beta
