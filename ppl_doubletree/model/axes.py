"""The one table of axes: of the Pyro model's sites, of draws, of true values and of a fit's tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl_doubletree.data.layout import WHOLE_DOMAIN, Layout
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import TERMS, effect_names

# A sampled site has a plate for each axis before the "|". Those after it form one event.
_AXES = {
    "csmf": "domain stratum | cause",
    "extra_classes": "cause",
    "slab_rate": "domain_level cause",
    "slab": "domain_node cause",
    "stick_increment": "domain_node cause | stick",
    "profile_increment": "cause_node class symptom",
    **dict.fromkeys(("profile_logit", "profile"), "cause class symptom"),
    "stick_logit": "cause domain stick",
    "class_weight": "cause domain class",
    "class_count": "cause",
    **dict.fromkeys(("class_order", "class_count_probability", "class_deaths"), "cause class"),
    **dict.fromkeys(("csmf_covariance", "csmf_raw_covariance"), "domain stratum cause other_cause"),
    "probability": "death cause",
    "slab_probability": "cause domain_node",
    "stick_variance": "domain_level",
    "profile_variance": "cause_level",
    "effect_variance": "effect",
    "elbo": "sweep",
}
CAUSE_FIRST = ("slab_rate", "slab", "stick_increment")  # sites whose first two axes are swapped in results


def known_axes() -> dict[str, str]:
    """The table above, with the axes that each term declares."""
    return _AXES | {name: axes for term in TERMS for name, axes in term.axes.items()}


def site_axes(name: str) -> tuple[str, ...]:
    return tuple(known_axes()[name].replace("|", "").split())


def site_shape(spec: Spec, name: str) -> tuple[int, ...]:
    return tuple(spec.sizes[axis] for axis in (site_axes(name) if name in known_axes() else spec.likelihood_axes[name]))


def result_axes(name: str, spec: Spec) -> tuple[str, ...]:
    """The axes of a quantity in results, and of its mean and sd."""
    of_terms = spec.likelihood_axes
    stem = name if name in of_terms else name.rpartition("_")[0] if name.endswith(("_mean", "_sd")) else name
    axes = of_terms[stem] if stem in of_terms else site_axes(stem)
    return (axes[1], axes[0], *axes[2:]) if name in CAUSE_FIRST else axes


def axis_labels(layout: Layout, n_classes: int) -> dict[str, Any]:
    """The labels in results, where the whole domain comes before its strata."""
    return {
        "domain": list(layout.domains),
        "stratum": [WHOLE_DOMAIN, *(layout.strata if len(layout.strata) > 1 else ())],
        "cause": list(layout.causes),
        "other_cause": list(layout.causes),
        "symptom": list(layout.symptoms),
        "class": np.arange(1, n_classes + 1),
        "stick": np.arange(1, n_classes),
        "domain_node": list(layout.domain_tree.nodes),
        "domain_level": list(layout.domain_tree.level_names),
        "cause_level": list(layout.cause_tree.level_names),
        "effect": list(effect_names()),
        "term": list(layout.terms),
    }
