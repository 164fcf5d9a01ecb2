"""Where a changed prior meets the closed forms: at a built-in site, through a prior of the built-in family.

Each class holds a site's present stand-in, and what the deaths have said of the site under it. `read` takes the site's
prior from a run of the model, and the other methods take that for many draws of the block's unknowns. A site that is
conjugate given them is integrated out. Any other is one of them or their function, and its prior there is a point.
The next stand-in is the one that gives the closed forms the block's own posterior moments (Minka 2001).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.model.diffusion import Moments, Quadratic

Prior = tuple[Tensor, ...]

# In logits. Where every death gives one answer, a heavy tail would follow the evidence out for ever.
_FARTHEST_PEAK, _WIDEST_SD = 12.0, 8.0
_LEAST_PRECISION = 0.3  # as a share of 1 / E[x^2]
_LEAST_VARIANCE = 1e-6
_LEAST_SHARE = 1e-3  # of a posterior concentration that is the stand-in's


class Match(NamedTuple):
    """The next stand-in, and the move that a whole step asks of the posterior means and sds, in sds.

    A site has settled once the move's root mean square is small in each group.
    """

    stand_in: Any
    move: Float[Tensor, "group entry"]


def divided(posterior: Moments, prior: Moments) -> Quadratic:
    """The evidence that turns the prior into the posterior. It is made to peak, even if the posterior is wider."""
    precision = (1 / posterior.variance - 1 / prior.variance).clamp(min=0)
    pull = (posterior.mean - prior.mean) / prior.variance
    precision = precision.maximum(pull.abs() / (_FARTHEST_PEAK - pull.sign() * posterior.mean).clamp(min=0.5))
    return Quadratic(precision, pull + precision * posterior.mean)


class GaussianSite(NamedTuple):
    """The stick increments of a node and a cause meet their evidence only if its slab is on, with the log odds `on`."""

    stand_in: Moments
    evidence: Quadratic
    on: Float[Tensor, "domain_node cause 1"] | None = None

    @staticmethod
    def read(run: Any, name: str, conjugate: bool) -> Prior:
        if conjugate:
            return run.family(name).loc, run.family(name).scale.square()
        return run.values[name], torch.zeros_like(run.values[name])

    @staticmethod
    def as_prior(stand_in: Moments) -> Prior:
        return stand_in.mean[None], stand_in.variance[None]

    def for_points(self) -> GaussianSite:
        """With the evidence weighed by its slab's probability, as in mean field.

        Summing the slab out would give a point two modes, and a factor that begins in the flat one stays there.
        """
        if self.on is None:
            return self
        weighed = Quadratic(*(part * self.on.sigmoid() for part in self.evidence))
        return GaussianSite(self.stand_in, weighed, torch.full_like(self.on, torch.inf))

    def log_ratio(self, prior: Prior) -> Float[Tensor, "draw"]:
        """The log of the evidence's mean under each prior, less that under the stand-in."""
        ratio = self._log_mass(*prior) - self._log_mass(*self.stand_in)
        if self.on is not None:
            ratio = torch.logaddexp(logsigmoid(-self.on), logsigmoid(self.on) + ratio.sum(-1, keepdim=True))
        return ratio.flatten(1).sum(1)

    def match(self, prior: Prior, step: float) -> Match:
        """Stick increments are matched given s = 1."""
        old, by_draw = self._posterior(*self.stand_in), self._posterior(*prior)
        mean = by_draw.mean.mean(0)
        variance = (by_draw.variance + (by_draw.mean - mean).square()).mean(0).clamp(min=_LEAST_VARIANCE)
        # A heavy tail asks for a negative precision. The floor is small near 0 too, where the prior has no slope to
        # balance: a narrow stand-in there would make its slab too cheap to turn on.
        slope, before = self.evidence.precision * mean - self.evidence.linear, 1 / self.stand_in.variance
        floor = (_LEAST_PRECISION * slope.square().minimum(1 / (variance + mean * mean))).clamp(min=_WIDEST_SD**-2)
        if self.on is not None:  # a wide stand-in, centred beyond the prior, has too little mass to keep its slab on
            away = mean - (prior[0] * (prior[1] > 0)).mean(0)
            floor = floor.maximum(-slope * away / (away * away + variance))
        gain = step * ((before + 1 / variance - 1 / old.variance).maximum(floor) - before)
        linear = before * self.stand_in.mean + step * (mean - old.mean) * (1 / old.variance + gain) + gain * old.mean
        narrowing = (gain / step * old.variance).clamp(min=-0.9).log1p() / 2
        move = (mean - old.mean) / variance.maximum(old.variance).sqrt()
        return Match(Moments(linear / (before + gain), 1 / (before + gain)), torch.stack([move, narrowing]).flatten(1))

    def _log_mass(self, mean: Tensor, variance: Tensor) -> Tensor:
        precision, linear = self.evidence
        inflation, force = 1 + precision * variance, linear - precision * mean
        return (mean * (linear + force) + force * force * variance / inflation - inflation.log()) / 2

    def _posterior(self, mean: Tensor, variance: Tensor) -> Moments:
        narrowed = variance / (1 + self.evidence.precision * variance)
        return Moments(mean + narrowed * (self.evidence.linear - self.evidence.precision * mean), narrowed)


class CsmfSpread(NamedTuple):
    """The CSMFs' covariance, given the causes: `within` times diag(mean) - mean mean', plus deviations' deviations."""

    mean: Float[Tensor, "domain stratum cause"]
    within: Float[Tensor, "domain stratum 1"]
    deviations: Float[Tensor, "draw domain stratum cause"]

    def covariance(self, domains: list[int]) -> Float[Tensor, "domain*stratum*cause domain*stratum*cause"]:
        mean, within = self.mean[domains].flatten(0, 1), self.within[domains].flatten(0, 1)
        each = (torch.diag_embed(mean) - mean[:, None] * mean[:, :, None]) * within[:, None]
        deviations = self.deviations[:, domains].flatten(1)
        return torch.block_diag(*each) + deviations.T @ deviations


class DirichletSite(NamedTuple):
    stand_in: Float[Tensor, "domain stratum cause"]
    counts: Float[Tensor, "domain stratum cause"]

    @staticmethod
    def read(run: Any, name: str, conjugate: bool) -> Prior:
        """A concentration, or else the fractions and a mark of that."""
        return (run.family(name).concentration,) if conjugate else (run.values[name], run.values[name][..., :0])

    @staticmethod
    def as_prior(stand_in: Tensor) -> Prior:
        return (stand_in[None],)

    def log_ratio(self, prior: Prior) -> Float[Tensor, "draw"]:
        return (self._log_mass(prior) - self._log_mass(self.as_prior(self.stand_in))).flatten(1).sum(1)

    def spread(self, prior: Prior) -> CsmfSpread:
        """`within` is fitted on the scale on which a Dirichlet's causes all vary alike."""
        fractions, noise = prior[0], torch.zeros_like(prior[0])
        if len(prior) == 1:
            total = (prior[0] + self.counts).sum(-1, keepdim=True)
            fractions = (prior[0] + self.counts) / total
            noise = fractions * (1 - fractions) / (total + 1)
        mean = fractions.mean(0).clamp(min=torch.finfo(fractions.dtype).eps)
        return CsmfSpread(mean, _per_cause(noise.mean(0) / mean), (fractions - mean) / len(fractions) ** 0.5)

    def match(self, prior: Prior, step: float) -> Match:
        mean, within, deviations = self.spread(prior)
        dispersion = (within + _per_cause(deviations.square().sum(0) / mean)).clamp(min=_LEAST_VARIANCE)
        total = (1 / dispersion - 1).maximum((self.counts / mean).amax(-1, keepdim=True) / (1 - _LEAST_SHARE))
        old = (self.stand_in + self.counts) / (self.stand_in + self.counts).sum(-1, keepdim=True)
        move = (mean - old) / (mean * dispersion).sqrt()
        matched = (mean * total.clamp(min=_LEAST_SHARE) - self.counts).maximum(_LEAST_SHARE * mean)
        narrowing = ((matched + self.counts).sum(-1) / (self.stand_in + self.counts).sum(-1)).log() / 2
        return Match(self.stand_in.lerp(matched, step), torch.cat([move.flatten(1), narrowing], dim=1))

    def _log_mass(self, prior: Prior) -> Float[Tensor, "draw domain stratum"]:
        if len(prior) > 1:
            return (self.counts * prior[0].clamp(min=torch.finfo(prior[0].dtype).tiny).log()).sum(-1)
        after, before = prior[0] + self.counts, prior[0]
        return (after.lgamma() - before.lgamma()).sum(-1) - after.sum(-1).lgamma() + before.sum(-1).lgamma()


class DiscreteSite(NamedTuple):
    """The slab indicators, or the numbers of classes. Both fields are logs."""

    stand_in: Float[Tensor, "option *entry"]
    evidence: Float[Tensor, "option *entry"]

    @staticmethod
    def read(run: Any, name: str, conjugate: bool) -> Prior:
        if name == "slab":
            return (logsigmoid(torch.stack([-run.slab_log_odds(), run.slab_log_odds()])),)
        return (run.class_count_log_prob(),)

    @staticmethod
    def as_prior(stand_in: Tensor) -> Prior:
        return (stand_in[None],)

    def log_ratio(self, prior: Prior) -> Float[Tensor, "draw"]:
        return (
            ((prior[0] + self.evidence).logsumexp(1) - (self.stand_in + self.evidence).logsumexp(0)).flatten(1).sum(1)
        )

    def match(self, prior: Prior, step: float) -> Match:
        new = (prior[0] - (prior[0] + self.evidence).logsumexp(1, keepdim=True)).logsumexp(0).log_softmax(0)
        before, after = ((table + self.evidence).softmax(0) for table in (self.stand_in, new))
        return Match(self.stand_in.lerp(new, step).log_softmax(0), 2 * (after.sqrt() - before.sqrt()).reshape(1, -1))


Site = GaussianSite | DirichletSite | DiscreteSite


def _per_cause(values: Float[Tensor, "domain stratum cause"]) -> Float[Tensor, "domain stratum 1"]:
    return values.sum(-1, keepdim=True) / max(values.shape[-1] - 1, 1)
