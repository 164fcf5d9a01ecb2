"""The names behind every axis of a model's tensors."""

from __future__ import annotations

from dataclasses import dataclass

from ppl_doubletree.data.covariates import Covariate
from ppl_doubletree.data.tree import Tree

WHOLE_DOMAIN = "all"  # the stratum that stands for all of a domain's deaths


@dataclass(frozen=True)
class Layout:
    """Trees, symptoms and codings: all that is needed to turn deaths into tensors, and results into tables.

    `symptoms` are sorted by name. With symptom dependence, `parents[j]` names the answers that symptom j depends on,
    and `answer_means[j]` is the share of yes by which answer j is centred when it acts as a parent.
    The labelled deaths of the `selected` domains are no random sample. `rule_levels` has the values of the
    columns that rules read.
    """

    domain_tree: Tree
    cause_tree: Tree
    symptoms: tuple[str, ...]
    covariates: tuple[Covariate, ...] = ()
    strata: tuple[str, ...] = ()
    parents: tuple[tuple[str, ...], ...] = ()
    answer_means: tuple[float, ...] = ()
    selected: tuple[str, ...] = ()
    rule_levels: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def domains(self) -> tuple[str, ...]:
        return self.domain_tree.leaves

    @property
    def causes(self) -> tuple[str, ...]:
        return self.cause_tree.leaves

    @property
    def terms(self) -> tuple[str, ...]:
        """The coded covariate columns."""
        return tuple(term for covariate in self.covariates for term in covariate.terms)
