"""The extensions that shift the logits. Each is one module, and is listed here in the order of its sites."""

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import EFFECT_NAMES, Spec
from ppl_doubletree.model.terms.base import Term
from ppl_doubletree.model.terms.covariates import SymptomCovariates, WeightCovariates
from ppl_doubletree.model.terms.dependence import SymptomDependence
from ppl_doubletree.model.terms.offsets import ReportingOffsets

TERMS: list[type[Term]] = [SymptomCovariates, WeightCovariates, ReportingOffsets, SymptomDependence]


def effect_names() -> tuple[str, ...]:
    """The names of the terms' prior variances."""
    return tuple(dict.fromkeys([*EFFECT_NAMES, *(term.variance for term in TERMS)]))


def terms_of(spec: Spec, on_sticks: bool | None = None) -> list[Term]:
    """The terms that a model has: all, or those on the sticks, or those on the symptoms."""
    known = (term(spec) for term in spec.known_terms if on_sticks in (None, term.on_sticks))
    return [term for term in known if term.present()]


def effects_of(spec: Spec) -> list[str]:
    return [term.name for term in terms_of(spec)]


def n_features(spec: Spec) -> int:
    return sum(len(term.lengths()) for term in terms_of(spec))


def term_sites(
    spec: Spec,
    shared: Float[Tensor, "draw symptom feature"],
    tree_effect: Float[Tensor, "draw cause_edge symptom term"],
    weight_effect: Float[Tensor, "draw cause stick term"],
) -> dict[str, Tensor]:
    """The terms' sites by name, from the coefficients as CAVI and Gibbs hold them."""
    terms, sites = terms_of(spec), dict[str, Tensor]()
    for term, block in zip(terms, shared.split([len(term.lengths()) for term in terms] or [0], dim=-1), strict=False):
        sites |= term.as_sites(block, {"tree_effect": tree_effect, "weight_effect": weight_effect})
    return sites


def loadings(spec: Spec) -> dict[str, Tensor]:
    """For each term on the symptoms, what a unit of each shared coefficient adds to its effect on one symptom."""
    unit = torch.eye(n_features(spec), dtype=spec.dtype, device=spec.device)[:, None]
    nothing = unit.new_zeros(1, spec.sizes["cause_edge"], 1, spec.n_terms)
    sites = term_sites(spec, unit, nothing, nothing)
    return {term.name: term.effect(sites) for term in terms_of(spec, on_sticks=False)}
