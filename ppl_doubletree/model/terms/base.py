"""What an extension of the logits has to say, for the Pyro program and CAVI alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.data.layout import Layout
from ppl_doubletree.model.spec import Spec

# Samples a site of independent normals around 0. The sd broadcasts to the site's axes.
Normal = Callable[[str, Tensor], Tensor]


class Term:
    """An effect that is linear in what is known of a death. A subclass that is listed in `TERMS` fits by every method.

    `axes` names the axes of its sites and of its reported effect, `name`. Those after a "|" form one event. Values of
    sites have a leading axis of draws. A term on the symptoms has `features`, which are made from the one field of the
    deaths that it `reads`. CAVI and Gibbs take the coefficients of all terms' features in one Gaussian step, with the
    prior variance called `variance` times `lengths`. `deaths` is anything with the fields of `Observations`.
    """

    name: ClassVar[str]
    variance: ClassVar[str]
    axes: ClassVar[dict[str, str]]
    reads: ClassVar[Literal["domain", "covariates", "answers"]]
    on_sticks: ClassVar[bool] = False  # whether it shifts the stick logits, and not the symptoms'

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @property
    def kind(self) -> int:
        """The place of its prior variance in `Variances.effect`."""
        return self.spec.effect_names.index(self.variance)

    def sizes(self) -> dict[str, int]:
        """The length of any axis that no other site has."""
        return {}

    def present(self) -> bool:
        raise NotImplementedError

    def sample(self, normal: Normal) -> dict[str, Tensor]:
        return {self.name: normal(self.name, self.spec.variances.effect[self.kind].sqrt())}

    def effect(self, sites: Mapping[str, Tensor]) -> Tensor:
        """A plain sum of the sites' entries, so that it turns variances into variances too."""
        return sites[self.name]

    def shift(self, effect: Tensor, draw: Any, cause: Int[Tensor, "*death"], deaths: Any) -> Tensor:
        """What is added to each death's logits, given the `effect` of its `draw`."""
        raise NotImplementedError

    def lengths(self) -> Float[Tensor, "feature"]:
        return self.spec.csmf_prior.new_ones(0)

    def feature_names(self, layout: Layout) -> tuple[Any, ...]:
        return tuple(range(len(self.lengths())))

    def features(self, deaths: Any) -> Float[Tensor, "*death #symptom feature"]:
        raise NotImplementedError

    def design(self, deaths: Any) -> Float[Tensor, "*death column"]:
        """The columns that all symptoms take their features from."""
        return self.features(deaths)[..., 0, :]

    def n_columns(self) -> int:
        return len(self.lengths())

    def to_columns(self, values: Float[Tensor, "*batch symptom feature"]) -> Float[Tensor, "*batch symptom column"]:
        return values

    def to_features(self, values: Float[Tensor, "*batch symptom column"]) -> Float[Tensor, "*batch symptom feature"]:
        return values

    def as_sites(
        self, shared: Float[Tensor, "draw symptom feature"], others: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The sites, from the coefficients of its features and from CAVI's other effects."""
        return {self.name: shared}
