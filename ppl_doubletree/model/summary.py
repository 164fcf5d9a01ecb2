"""What every inference method reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import xarray as xr
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.model.spec import Observations, Spec, Variances


@dataclass(frozen=True)
class PosteriorSummary:
    """Posterior summaries on the axes of a `Layout`.

    On the `population` axis the whole domain comes first, then its strata if it has any (see `population_weights`).
    `probability` covers the unlabelled deaths in input order. `effects` maps the terms' names to (mean, sd).
    `class_deaths` is the expected number of deaths behind each profile.
    `response` says for each domain how far its deaths' prior follows its CSMF, if that is not Bayes's 1.
    `groups` are further data sets that are saved with the fit, and `diagnostics` holds JSON values.
    """

    csmf_mean: Float[Tensor, "domain population cause"]
    csmf_covariance: Float[Tensor, "domain population cause cause"]
    csmf_raw_covariance: Float[Tensor, "domain population cause cause"]
    probability: Float[Tensor, "unlabelled cause"]
    profile: Float[Tensor, "cause klass symptom"]
    profile_logit_mean: Float[Tensor, "cause klass symptom"]
    profile_logit_sd: Float[Tensor, "cause klass symptom"]
    class_weight: Float[Tensor, "cause domain klass"]
    stick_logit_mean: Float[Tensor, "cause domain stick"]
    stick_logit_sd: Float[Tensor, "cause domain stick"]
    slab_probability: Float[Tensor, "cause domain_node"]
    class_count: Int[Tensor, "cause"]
    class_count_probability: Float[Tensor, "cause klass"]
    elbo: Float[Tensor, "sweep"]
    variances: Variances
    log_likelihood: Float[Tensor, "unlabelled cause"] | None = None
    class_deaths: Float[Tensor, "cause klass"] | None = None
    response: Sequence[float] = ()
    effects: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[Warning] = ()

    def extended(self, *, warnings: Sequence[Warning] = (), **more: Mapping[str, Any]) -> PosteriorSummary:
        """A copy with more warnings, and with more entries in its `groups` or `diagnostics`."""
        merged = {name: {**getattr(self, name), **entries} for name, entries in more.items()}
        return replace(self, warnings=(*self.warnings, *warnings), **merged)  # type: ignore[arg-type]


def population_weights(spec: Spec, observations: Observations) -> Float[Tensor, "domain population stratum"]:
    """How each reported population mixes the strata: the whole domain by its deaths, then each stratum alone."""
    cell = (observations.domain * spec.n_strata + observations.stratum)[spec.from_csmf(observations)]
    sizes = torch.bincount(cell, minlength=spec.n_domains * spec.n_strata)
    return weights_by_size(spec, sizes.view(spec.n_domains, -1).to(spec.dtype))


def weights_by_size(spec: Spec, sizes: Float[Tensor, "domain stratum"]) -> Float[Tensor, "domain population stratum"]:
    if spec.n_strata == 1:
        return spec.csmf_prior.new_ones(spec.n_domains, 1, 1)
    sizes = (sizes + (sizes.sum(-1, keepdim=True) == 0))[:, None]
    alone = torch.eye(spec.n_strata, dtype=spec.dtype, device=spec.device).expand(spec.n_domains, -1, -1)
    return torch.cat([sizes / sizes.sum(-1, keepdim=True), alone], dim=1)
