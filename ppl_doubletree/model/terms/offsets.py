"""Reporting offsets: each domain's own shift of each symptom's logit, diffused along the domain tree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.data.layout import Layout
from ppl_doubletree.model.terms.base import Normal, Term


class ReportingOffsets(Term):
    name, variance, reads = "reporting_offset", "offset", "domain"
    axes: ClassVar = {"offset_increment": "domain_edge symptom", name: "domain symptom"}

    def present(self) -> bool:
        return self.spec.reporting_offsets

    def sample(self, normal: Normal) -> dict[str, Tensor]:
        sd = self.spec.variances.effect[self.kind].sqrt() * self.lengths()[:, None].sqrt()
        return {"offset_increment": normal("offset_increment", sd)}

    def effect(self, sites: Mapping[str, Tensor]) -> Float[Tensor, "draw domain symptom"]:
        return self.spec.domain_tree.ancestry[:, 1:] @ sites["offset_increment"]

    def shift(self, effect: Tensor, draw: Any, cause: Int[Tensor, "*death"], deaths: Any) -> Tensor:
        return effect[draw, deaths.domain]

    def lengths(self) -> Float[Tensor, "feature"]:
        return self.spec.domain_tree.length[1:]

    def feature_names(self, layout: Layout) -> tuple[Any, ...]:
        return layout.domain_tree.nodes[1:]

    def features(self, deaths: Any) -> Float[Tensor, "*death 1 feature"]:
        return self.spec.domain_tree.ancestry[deaths.domain, None, 1:]

    def as_sites(self, shared: Tensor, others: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {"offset_increment": shared.mT}
