"""What every inference method reports, and its translation into a Fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.model.build import Problem
from ppl_doubletree.model.problem import EFFECT_NAMES, Observations, Spec, Variances
from ppl_doubletree.options import Settings
from ppl_doubletree.results.fit import WHOLE_DOMAIN, Fit

EFFECT_DIMS = {
    "covariate_effect": ("cause", "symptom", "term"),
    "reporting_offset": ("domain", "symptom"),
    "dependence_effect": ("symptom", "slot"),
    "weight_effect": ("cause", "stick", "term"),
}
_DIMS = {
    "csmf_mean": ("domain", "stratum", "cause"),
    "csmf_covariance": ("domain", "stratum", "cause", "other_cause"),
    "csmf_raw_covariance": ("domain", "stratum", "cause", "other_cause"),
    "probability": ("death", "cause"),
    "profile": ("cause", "class", "symptom"),
    "profile_logit_mean": ("cause", "class", "symptom"),
    "profile_logit_sd": ("cause", "class", "symptom"),
    "class_weight": ("cause", "domain", "class"),
    "stick_logit_mean": ("cause", "domain", "stick"),
    "stick_logit_sd": ("cause", "domain", "stick"),
    "slab_probability": ("cause", "domain_node"),
    "class_count": ("cause",),
    "class_count_probability": ("cause", "class"),
    "elbo": ("sweep",),
}


@dataclass
class Summary:
    """Posterior summaries on the axes of a `Layout`.

    On the `population` axis the whole domain comes first, then its strata if it has any (see `population_weights`).
    `probability` covers the unlabelled deaths in input order. `effects` maps names in `EFFECT_DIMS` to (mean, sd).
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
    effects: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[Warning] = field(default_factory=list)


def population_weights(spec: Spec, observations: Observations) -> Float[Tensor, "domain population stratum"]:
    """How each reported population mixes the strata: the whole domain by its deaths, then each stratum alone."""
    cell = observations.domain * spec.n_strata + observations.stratum
    sizes = torch.bincount(cell, minlength=spec.n_domains * spec.n_strata)
    return weights_by_size(spec, sizes.view(spec.n_domains, -1).to(spec.dtype))


def weights_by_size(spec: Spec, sizes: Float[Tensor, "domain stratum"]) -> Float[Tensor, "domain population stratum"]:
    if spec.n_strata == 1:
        return spec.csmf_prior.new_ones(spec.n_domains, 1, 1)
    sizes = (sizes + (sizes.sum(-1, keepdim=True) == 0))[:, None]
    alone = torch.eye(spec.n_strata, dtype=spec.dtype, device=spec.device).expand(spec.n_domains, -1, -1)
    return torch.cat([sizes / sizes.sum(-1, keepdim=True), alone], dim=1)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def coordinates(problem: Problem, n_classes: int) -> dict[str, Any]:
    """The labels of each named dimension."""
    layout = problem.layout
    return {
        "domain": list(layout.domains),
        "stratum": [WHOLE_DOMAIN, *(layout.strata if len(layout.strata) > 1 else ())],
        "cause": list(layout.causes),
        "other_cause": list(layout.causes),
        "symptom": list(layout.symptoms),
        "class": np.arange(1, n_classes + 1),
        "stick": np.arange(1, n_classes),
        "domain_node": list(layout.domain_tree.nodes),
        "cause_node": list(layout.cause_tree.nodes),
        "domain_level": list(layout.domain_tree.level_names),
        "cause_level": list(layout.cause_tree.level_names),
        "effect": list(EFFECT_NAMES),
        "term": list(layout.terms),
    }


def death_tables(problem: Problem) -> dict[str, Any]:
    """The counts of deaths, and the unlabelled ones' ids and domains."""
    domain, cause = to_numpy(problem.observations.domain), to_numpy(problem.observations.cause)
    counts = np.zeros((problem.spec.n_domains, problem.spec.n_causes + 1), dtype=np.int64)
    np.add.at(counts, (domain, cause), 1)
    return {
        "labelled_count": (("domain", "cause"), counts[:, :-1]),
        "unlabelled_count": ("domain", counts[:, -1]),
        "death_domain": ("death", domain[cause < 0]),
        "death": ("death", problem.deaths.ids[cause < 0].astype(object)),
    }


def to_fit(problem: Problem, settings: Settings, summary: Summary) -> Fit:
    """Label a summary."""
    variables: dict[str, Any] = {name: (dims, to_numpy(getattr(summary, name))) for name, dims in _DIMS.items()}
    for name, (mean, sd) in summary.effects.items():
        variables[f"{name}_mean"] = (EFFECT_DIMS[name], to_numpy(mean))
        variables[f"{name}_sd"] = (EFFECT_DIMS[name], to_numpy(sd))
    for (name, value), dim in zip(
        summary.variances._asdict().items(), ("domain_level", "cause_level", "effect"), strict=True
    ):
        variables[f"{name}_variance"] = (dim, to_numpy(value))

    tables = xr.Dataset(variables | death_tables(problem))
    labels = coordinates(problem, summary.profile.shape[1])
    return Fit(
        tables=tables.assign_coords({name: values for name, values in labels.items() if name in tables.dims}),
        layout=problem.layout,
        options=problem.options,
        settings=settings,
        groups=summary.groups,
        diagnostics=summary.diagnostics,
        warnings=tuple(str(warning) for warning in summary.warnings),
        notes=problem.deaths.notes,
    )
