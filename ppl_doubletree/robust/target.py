"""One target domain, from its deaths' log-likelihoods to its CSMFs. `docs/robust.md` gives the steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, einsum

from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.model.target import Dirichlets
from ppl_doubletree.options import Options
from ppl_doubletree.robust import fractions, intervals
from ppl_doubletree.robust.fractions import Estimate, Trust, shares, stratum_mix

_SELECTION_ROUNDS = 6
_ERROR_SCALE = 0.4  # from a shift's excess to the likelihood's error
_LARGEST_EXCESS = 0.3  # a larger one comes from a few symptoms, which the offsets take care of


class Fractions(NamedTuple):
    """A domain's CSMFs, and each stratum's prior over causes for one more death."""

    mean: Float[Tensor, "population cause"]
    raw_covariance: Float[Tensor, "population cause cause"]
    covariance: Float[Tensor, "population cause cause"]
    prior: Float[Tensor, "stratum cause"]


def with_fractions(summary: PosteriorSummary, domain: int, found: Fractions) -> PosteriorSummary:
    rows = {"csmf_mean": found.mean, "csmf_raw_covariance": found.raw_covariance, "csmf_covariance": found.covariance}
    return replace(summary, **{name: getattr(summary, name).select_scatter(rows[name], 0, domain) for name in rows})


@dataclass
class Target:
    """`sources` counts the labelled deaths that show the usual mix, and `labelled` those that are a random sample of
    this domain. `selected` are its labelled deaths, if they are not."""

    spec: Spec
    options: Options
    domain: int
    stratum: Int[Tensor, "death"]
    error: float
    sources: Float[Tensor, "domain stratum cause"]
    labelled: Float[Tensor, "stratum cause"]
    selected: Float[Tensor, "stratum cause"]
    _last: dict[int, Estimate] = field(default_factory=dict)

    @classmethod
    def of(
        cls, problem: Problem, deaths: Observations, excess: float, labelled: Float[Tensor, "domain stratum cause"]
    ) -> Target:
        """From one domain's unlabelled deaths, the `excess` of their shift, and the counts of all labelled deaths."""
        spec, domain, error = (
            problem.spec,
            int(deaths.domain[0]),
            _ERROR_SCALE * excess / (1 + excess / _LARGEST_EXCESS),
        )
        # Selected deaths say nothing of a mix of causes, their own domain's or the usual one.
        random = labelled if spec.selected is None else labelled * ~spec.selected[:, None, None]
        sources, selected = random if bool(random.any()) else labelled, (labelled - random)[domain]
        return cls(spec, problem.options, domain, deaths.stratum, error, sources, random[domain], selected)

    @cached_property
    def n_sources(self) -> float:
        """The effective number, where their sizes differ."""
        return float(1 / shares(self.sources.sum((1, 2))).square().sum())

    def trust(self, deaths: int) -> Trust:
        return Trust(deaths, self.error * self.options.shrink_csmf)

    def estimate(self, log_likelihood: Float[Tensor, "death cause"], stratum: int) -> Estimate:
        """One stratum's. A call starts from where the last one ended.

        If each cause has its own chance of being labelled, the usual mix holds for all the deaths, and the unlabelled
        ones have what was not taken. Those chances and the mix are found in turn.
        """
        mix = stratum_mix(self.sources, stratum)
        if not (self.options.shrink_csmf and self.spec.selected is not None and bool(self.selected.any())):
            return self._estimate(log_likelihood, stratum, mix)
        for _ in range(_SELECTION_ROUNDS):
            left = (len(log_likelihood) + 1) * (self._last[stratum].mean if stratum in self._last else mix)
            found = self._estimate(log_likelihood, stratum, shares(mix * left / (left + self.selected[stratum])))
        return found

    def _estimate(
        self, log_likelihood: Float[Tensor, "death cause"], stratum: int, usual: Float[Tensor, "cause"]
    ) -> Estimate:
        trust, plain = self.trust(len(log_likelihood)), self.spec.csmf_prior[self.domain, stratum]
        priors = Dirichlets.one(plain)
        if self.options.shrink_csmf:
            priors = fractions.csmf_priors(plain, usual, self.n_sources, trust)
        self._last[stratum] = fractions.estimate(
            trust.sharpness * log_likelihood, priors, trust.power, self.labelled[stratum], self._last.get(stratum)
        )
        return self._last[stratum]

    def priors(self, log_likelihood: Float[Tensor, "death cause"]) -> Float[Tensor, "death cause"]:
        """Each death's prior over causes."""
        found = [self.estimate(self._of(n, log_likelihood), n).prior for n in range(self.spec.n_strata)]
        return torch.stack(found)[self.stratum]

    def fractions(self, log_likelihood: Float[Tensor, "death cause"]) -> Fractions:
        strata = (self._stratum(self._of(n, log_likelihood), n) for n in range(self.spec.n_strata))
        mean, prior, known, unknown, transfer = map(torch.stack, zip(*strata, strict=True))
        sizes = marks(self.stratum, self.spec.n_strata, mean.dtype).sum(0) + self.labelled.sum(1)
        weights = weights_by_size(self.spec, sizes.expand(self.spec.n_domains, -1))[self.domain]
        known, unknown = (einsum("ps,scd->pcd", weights**2, by_stratum) for by_stratum in (known, unknown))
        # The strata of a domain share its way of reporting, so their transfer errors do not average out.
        total = unknown + einsum("ps,scd->pcd", weights, transfer) * self.options.transfer_error
        return Fractions(weights @ mean, known, intervals.limited(weights @ mean, total, unknown), prior)

    def _stratum(self, log_likelihood: Float[Tensor, "death cause"], stratum: int) -> tuple[Tensor, ...]:
        found, labelled, n = self.estimate(log_likelihood, stratum), self.labelled[stratum], len(log_likelihood)
        known, unknown, transfer = intervals.spread(
            self.trust(n).sharpness * log_likelihood,
            found,
            self.spec.csmf_prior[self.domain, stratum] + labelled,
            self.sources.sum((0, 1)),
            Trust(n, self.error),
            self.n_sources,
        )
        n_labelled = float(labelled.sum())
        if not n_labelled:
            return found.mean, found.prior, known, unknown, transfer
        # Each cause's estimate is worth so many labelled deaths, by its error, and the domain's own are pooled with it.
        error = transfer.diag() / (found.mean * (1 - found.mean)) * self.options.transfer_error
        kept = 1 / (1 + n_labelled * error)
        mean = found.chance @ shares(found.counts * kept + n * shares(labelled) * (1 - kept) + found.pseudo_counts)
        left = kept.sqrt() * n / (n + n_labelled)
        return mean, found.prior, known, unknown, transfer * left.outer(left)

    def _of(self, stratum: int, by_death: Float[Tensor, "death cause"]) -> Float[Tensor, "row cause"]:
        return by_death if self.spec.n_strata == 1 else by_death[self.stratum == stratum]
