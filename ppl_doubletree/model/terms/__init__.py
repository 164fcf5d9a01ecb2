"""The extensions that shift the logits. Each is one module, and is listed here in the order of its sites."""

from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms.base import Term
from ppl_doubletree.model.terms.covariates import SymptomCovariates, WeightCovariates
from ppl_doubletree.model.terms.dependence import SymptomDependence
from ppl_doubletree.model.terms.offsets import ReportingOffsets

TERMS: tuple[type[Term], ...] = (SymptomCovariates, WeightCovariates, ReportingOffsets, SymptomDependence)
EFFECTS = tuple(term.name for term in TERMS)


def terms_of(spec: Spec, on_sticks: bool | None = None) -> list[Term]:
    """The terms that a model has: all, or those on the sticks, or those on the symptoms."""
    return [term for term in (kind(spec) for kind in TERMS) if term.present() and on_sticks in (None, term.on_sticks)]


def effects_of(spec: Spec) -> list[str]:
    return [term.name for term in terms_of(spec)]


def n_features(spec: Spec) -> int:
    return sum(len(term.lengths()) for term in terms_of(spec))
