"""The likelihood with every discrete unknown summed out exactly: Y, Z, the indicators s and the class counts K_c.

Y and Z sum out death by death. Given the rest, the labelled deaths of one cause say nothing about another cause's s
and K_c. Only unlabelled deaths tie the causes together, and they see just K_c and the indicators on their domains'
paths. So the other indicators are summed cause by cause, and what remains is enumerated for all causes at once.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.indicators import IndicatorSum, Patterns, free_paths
from ppl_doubletree.model.prior_trace import PriorTrace
from ppl_doubletree.model.scores import Scores
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.terms import terms_of

MAX_COMBINATIONS = 4096
MAX_ELEMENTS = 2**26  # in the largest array of one evaluation


class Size(NamedTuple):
    """What an evaluation costs. `per_cause` choices of K_c and of the `coupled` indicators give `combinations`."""

    coupled: int
    per_cause: int
    combinations: int
    elements: int


def size(spec: Spec, observations: Observations, summed: bool = True) -> Size:
    """Count the work without doing it. Unless `summed`, the causes are taken as independent, as in a mean field."""
    paths, unlabelled = free_paths(spec), int((observations.cause < 0).sum())
    options = spec.n_classes if summed and spec.class_count_prior is not None else 1
    coupled = len(_coupled_nodes(spec, observations)) if summed else 0
    per_cause = options * 2**coupled
    combinations = per_cause**spec.n_causes if unlabelled else 1
    patterns, pairs = 2 ** max(map(len, paths)), len(observations.cause) + unlabelled * (spec.n_causes - 1)
    weights = options * patterns * (spec.n_classes if spec.weight_effects else 1)
    per_class = max(weights, spec.n_symptoms * spec.has_symptom_effects)
    arrays = (
        pairs * spec.n_classes * per_class,
        patterns * spec.n_domains * max(len(spec.slab_free), spec.n_causes * spec.n_classes**2 * options),
        combinations * unlabelled,
    )
    return Size(coupled, per_cause, combinations, max(arrays))


def check_size(spec: Spec, observations: Observations, method: str, summed: bool = True) -> None:
    """Refuse sums that are too large."""
    work = size(spec, observations, summed)
    if work.combinations > MAX_COMBINATIONS:
        digits = spec.n_causes * math.log10(work.per_cause)
        count = f"{work.combinations:,}" if digits < 15 else f"about 10^{digits:.0f}"
        raise InputError(
            f"{method} would sum over {count} combinations of slab indicators and class counts "
            f"({work.per_cause:,} for each of {spec.n_causes} causes), and the limit is {MAX_COMBINATIONS:,}. "
            "Use fewer causes or fewer domains with unlabelled deaths; hang those domains nearer the root; fix the "
            f"{work.coupled} free indicators above them (slab_indicators, or --pooling complete or none); or fix the "
            "number of classes. SVI with the mean-field guide has no such limit, and crosscheck reduces data by itself."
        )
    if work.elements > MAX_ELEMENTS:
        raise InputError(
            f"{method} would form an array of {work.elements:,} numbers at every step, and the limit is "
            f"{MAX_ELEMENTS:,}. Use fewer deaths, causes or classes, a shallower domain tree, or CAVI."
        )


def count_parameters(spec: Spec) -> int:
    """How many continuous unknowns the built-in model has."""
    names = ["csmf", "slab_rate", "stick_increment", "profile_increment", *spec.likelihood_axes]
    for term in terms_of(spec):
        names += term.sample(lambda _, sd: sd)
    return sum(math.prod(site_shape(spec, name)) for name in names) - spec.n_domains * spec.n_strata


class CombinationWeights(NamedTuple):
    """The log weight of each combination, in groups that are independent, and the states from `IndicatorSum.up`."""

    combinations: Float[Tensor, "group combination"]
    states: Float[Tensor, "option cause state"]

    def log_likelihood(self) -> Float[Tensor, ""]:
        return self.combinations.logsumexp(1).sum()


class Marginal:
    """Calling it with a `PriorTrace` gives the terms of log p(known causes, answers | the continuous parameters)."""

    def __init__(self, spec: Spec, observations: Observations) -> None:
        self._spec, self._patterns = spec, Patterns(spec)
        coupled = _coupled_nodes(spec, observations)
        self._sum, self._n_kept = IndicatorSum(spec, self._patterns, coupled), 2 ** len(coupled)
        classes = torch.arange(spec.n_classes, device=spec.device)
        sparse = spec.class_count_prior is not None
        self._counts = (classes + 1)[:, None].expand(-1, spec.n_causes) if sparse else spec.class_count[None]
        self._class_used = classes < self._counts[..., None]
        self._labelled = Scores.labelled(spec, observations)

        unknown = (observations.cause < 0).nonzero()[:, 0]
        unknown = unknown[observations.domain[unknown].argsort(stable=True)]
        self._unlabelled = Scores.under_every_cause(spec, observations, unknown) if len(unknown) else None
        if self._unlabelled is not None:
            self._enumerate(*observations.domain[unknown].unique(return_counts=True))

    def _enumerate(self, targets: Int[Tensor, "target"], sizes: Int[Tensor, "target"]) -> None:
        """List the combinations, and for each target domain the fewer that it can tell apart."""
        spec, per_cause, n_patterns = self._spec, len(self._counts) * self._n_kept, 2**self._patterns.depth
        causes = torch.arange(spec.n_causes, device=spec.device)
        self._choices = (
            torch.arange(per_cause**spec.n_causes, device=spec.device)[:, None] // per_cause**causes % per_cause
        )
        option, kept = self._choices // self._n_kept, self._choices % self._n_kept
        self._select = self._selector((option * spec.n_causes + causes) * self._n_kept + kept, per_cause)
        self._sizes, self._views = sizes.tolist(), []
        for domain in targets.tolist():
            # With one class, the indicators have no effect, and none is coupled.
            pattern = self._sum.pattern_on(self._patterns.paths[domain] if spec.n_classes > 1 else [], kept)
            rows, inverse = ((option * n_patterns + pattern) * spec.n_causes + causes).unique(
                dim=0, return_inverse=True
            )
            self._views.append((self._selector(rows, len(self._counts) * n_patterns), inverse))

    def _selector(self, columns: Int[Tensor, "row cause"], per_cause: int) -> Float[Tensor, "row column"]:
        return self._spec.csmf_prior.new_zeros(len(columns), per_cause * self._spec.n_causes).scatter_(1, columns, 1)

    def __call__(self, prior: PriorTrace) -> CombinationWeights:
        return self.weights(prior.values, prior.slab_log_odds(), prior.class_count_log_prob())

    def weights(
        self,
        values: Mapping[str, Tensor],
        slab_log_odds: Float[Tensor, "domain_node cause"],
        count_log_prob: Float[Tensor, "option cause"],
    ) -> CombinationWeights:
        spec, labelled = self._spec, self._labelled
        sticks = self._patterns.stick_logits(values["stick_increment"])

        def with_classes(deaths: Scores) -> Float[Tensor, "klass option pattern row death"]:
            return deaths.log_weights(values, sticks, self._class_used) + deaths.without_weights(values)[:, None, None]

        by_death = (with_classes(labelled).logsumexp(0) * labelled.weight).flatten(2)
        cells = by_death.new_zeros(*by_death.shape[:2], spec.n_causes * spec.n_domains)
        cells = cells.scatter_add(2, labelled.cell.expand(by_death.shape), by_death)
        evidence = cells.unflatten(2, (spec.n_causes, spec.n_domains)).transpose(1, 2).flatten(2)
        states = self._sum.up(evidence, slab_log_odds)
        by_cause = self._sum.by_kept_pattern(states) + count_log_prob[..., None]
        if self._unlabelled is None:
            return CombinationWeights(by_cause[..., 0].T, states)

        scores = with_classes(self._unlabelled)
        highest = scores.detach().amax((0, 1, 2, 3))
        likelihood = (scores - highest).exp().sum(0).flatten(0, 2) + torch.finfo(spec.dtype).tiny ** 0.9
        total = self._select @ by_cause.flatten() + highest.sum()
        for (select, inverse), of_domain in zip(self._views, likelihood.split(self._sizes, 1), strict=True):
            total = total + (select @ of_domain).log().sum(1).index_select(0, inverse)
        return CombinationWeights(total[None], states)

    def draw(self, terms: CombinationWeights) -> tuple[Float[Tensor, "draw node cause"], Int[Tensor, "draw cause"]]:
        """Draw s and K_c exactly, given terms that are stacked over draws of the continuous parameters."""
        choice = torch.distributions.Categorical(logits=terms.combinations).sample()
        if self._unlabelled is not None:
            choice = self._choices[choice[:, 0]]
        option = choice // self._n_kept
        states = terms.states.take_along_dim(option[:, None, :, None], dim=1)[:, 0]
        return self._sum.down(states, choice % self._n_kept), self._counts.gather(0, option)


def _coupled_nodes(spec: Spec, observations: Observations) -> list[int]:
    paths, targets = free_paths(spec), observations.domain[observations.cause < 0].unique().tolist()
    return sorted({node for domain in targets for node in paths[domain]}) if spec.n_classes > 1 else []
