"""The part of a generative model that comes before its deaths: all that SVI and NUTS read from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from jaxtyping import Float
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.spec import IMPOSSIBLE, Observations, Spec

Model = Callable[[Spec, Observations], Any]
SUMMED_SITES = ("slab", "extra_classes")


class _ReachedDeaths(Exception):
    pass


class InPrecision(Messenger):
    """Casts what is sampled, since a distribution made from plain numbers draws in float32."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def _pyro_post_sample(self, site: Any) -> None:
        if isinstance(site["value"], Tensor) and site["value"].is_floating_point():
            site["value"] = site["value"].to(self._dtype)


class PriorTrace(InPrecision):
    """One run of a model, up to its plate "deaths". Sites take the given `values`, and the others are sampled.

    The discrete sites are held at zero and hidden from outer handlers, since only their distributions matter.
    So are the stick logits, which depend on them.
    """

    def __init__(self, model: Model, spec: Spec, observations: Observations, values: Mapping[str, Tensor] = {}) -> None:
        super().__init__(spec.dtype)
        self.sites: dict[str, Any] = {}
        self._spec, self._given = spec, values
        with suppress(_ReachedDeaths), self:
            model(spec, observations)

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] == "deaths":
            raise _ReachedDeaths
        if site_is_subsample(site):
            return
        self.sites[site["name"]] = site
        if site["name"] in SUMMED_SITES:
            dtype = self._spec.dtype if site["name"] == "slab" else torch.long
            if not site["is_observed"]:
                site["value"] = torch.zeros(site["fn"].shape(), dtype=dtype, device=self._spec.device)
            site["stop"] = True
        elif site["name"] == "stick_logit":
            site["stop"] = True
        elif site["name"] in self._given and not site["is_observed"]:
            site["value"] = self._given[site["name"]]

    def _pyro_param(self, site: Any) -> None:
        raise InputError(f"The model's pyro.param {site['name']!r} would not be learned. Give it a prior instead.")

    @property
    def values(self) -> dict[str, Tensor]:
        """The value of each site, deterministic ones included."""
        return {name: site["value"] for name, site in self.sites.items()}

    @property
    def latent(self) -> dict[str, Any]:
        """The distribution of each continuous unknown."""
        return {
            name: site["fn"]
            for name, site in self.sites.items()
            if not site["is_observed"] and name not in SUMMED_SITES
        }

    def log_prob(self, name: str) -> Tensor:
        """One site's term of the log density, by plate."""
        site = self.sites[name]
        return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])

    def log_density(self) -> Float[Tensor, ""]:
        """The terms of all sites but the discrete ones."""
        counted = [name for name, site in self.sites.items() if not site["infer"].get("_deterministic")]
        return torch.stack([self.log_prob(name).sum() for name in counted if name not in SUMMED_SITES]).sum()

    def slab_log_odds(self) -> Float[Tensor, "domain_node cause"]:
        return self.sites["slab"]["fn"].logits

    def class_count_log_prob(self) -> Float[Tensor, "option cause"]:
        """Without a prior on K there is one option, the spec's counts."""
        if self._spec.class_count_prior is None:
            return self._spec.csmf_prior.new_zeros(1, self._spec.n_causes)
        return self.sites["extra_classes"]["fn"].logits.clamp(min=IMPOSSIBLE).mT
