"""The axes of the generative model's sites."""

from __future__ import annotations

from typing import Any

from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.data.layout import Layout
from ppl_doubletree.model.problem import Spec

SITE_AXES = {
    "csmf": ("domain", "stratum", "cause"),
    "slab_rate": ("domain_level", "cause"),
    "slab": ("domain_node", "cause"),
    "stick_increment": ("domain_node", "cause", "stick"),
    "stick_logit": ("cause", "domain", "stick"),
    "profile_logit": ("cause", "class", "symptom"),
    "covariate_effect": ("cause", "symptom", "term"),
    "weight_effect": ("cause", "stick", "term"),
    "reporting_offset": ("domain", "symptom"),
    "dependence_effect": ("symptom", "slot"),
}
EFFECTS = ("covariate_effect", "weight_effect", "reporting_offset", "dependence_effect")
_CERTAIN = 50.0  # a logit that stands for infinity


def axis_labels(layout: Layout, n_classes: int) -> dict[str, list[Any]]:
    """The labels of those axes."""
    return {
        "domain": list(layout.domains),
        "stratum": list(layout.strata or ("all",)),
        "cause": list(layout.causes),
        "domain_level": list(layout.domain_tree.level_names),
        "domain_node": list(layout.domain_tree.nodes),
        "class": list(range(1, n_classes + 1)),
        "stick": list(range(1, n_classes)),
        "symptom": list(layout.symptoms),
        "term": list(layout.terms),
        "slot": list(range(max(map(len, layout.parents), default=0))),
    }


def effects_of(spec: Spec) -> list[str]:
    """The `EFFECTS` that a model has."""
    present = (spec.symptom_effects != "none", spec.weight_effects, spec.reporting_offsets, spec.dependence is not None)
    return [name for name, there in zip(EFFECTS, present, strict=True) if there]


def to_stick_logits(log_weight: Float[Tensor, "*batch klass"]) -> Float[Tensor, "*batch stick"]:
    """eta from log lambda. A stick with nothing left to break gets 0."""
    later = log_weight.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return (log_weight[..., :-1] - later).nan_to_num(0.0, _CERTAIN, -_CERTAIN)


def count_parameters(spec: Spec) -> int:
    """How many continuous unknowns the built-in model has."""
    domain_nodes, cause_nodes, sticks = len(spec.slab_free), len(spec.cause_tree.length), spec.n_classes - 1
    effects = spec.n_terms * {"none": 0, "shared": 1, "tree": cause_nodes}[spec.symptom_effects]
    effects += (domain_nodes - 1) * spec.reporting_offsets + (
        spec.dependence.parents.shape[1] if spec.dependence else 0
    )
    per_cause = len(spec.slab_prior) + sticks * (domain_nodes + spec.n_terms * spec.weight_effects)
    fractions = spec.n_domains * spec.n_strata * (spec.n_causes - 1)
    return fractions + spec.n_causes * per_cause + spec.n_symptoms * (cause_nodes * spec.n_classes + effects)
