"""The three sources of a death's log-likelihoods: the model's classes, its dependence, and the regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.schedule.starts import one_class_anchor, with_effects, without_effects
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import effect_moments
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.answers import each_answer
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import ReportingOffsets, SymptomCovariates, terms_of
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.logits import Logits
from ppl_doubletree.robust.regression import Regression

CLASSES, DEPENDENCE, REGRESSION = range(3)
PLAIN = (1.0, 0.0, 0.0)  # their weights, if the classes hold as they are
_ROWS = 8192


class FittedModel(NamedTuple):
    """A fit of the generative model, as its estimates. `effects` maps the terms' names to (mean, sd)."""

    spec: Spec
    profile: Float[Tensor, "cause klass symptom"]
    log_weight: Float[Tensor, "cause domain klass"]
    effects: Mapping[str, tuple[Tensor, Tensor]]

    @classmethod
    def of_classes(cls, spec: Spec, summary: PosteriorSummary) -> FittedModel:
        return cls(spec, summary.profile_logit_mean, summary.class_weight.log(), summary.effects)

    @classmethod
    def of_dependence(cls, spec: Spec, state: State) -> FittedModel:
        no_classes = state.csmf.new_zeros(spec.n_causes, spec.n_domains, 1)
        return cls(spec, profile_logits(spec, state).mean[0], no_classes, effect_moments(spec, state))

    def logits(self, deaths: Observations, domain: int = 0) -> Logits:
        """With one domain's class weights. A covariate has its average effect over the causes."""
        shift = self.profile.new_zeros(deaths.answers.shape)
        for term in terms_of(self.spec, on_sticks=False):
            effect = self.effects[term.name][0]
            effect = effect.mean(0, keepdim=True) if isinstance(term, SymptomCovariates) else effect
            shift += term.shift(effect[None], 0, deaths.cause.new_zeros(()), deaths)
        return Logits(self.profile, self.log_weight[:, domain], shift)

    def log_likelihood(
        self, deaths: Observations, domain: int = 0, offset: Float[Tensor, "symptom"] | None = None
    ) -> Float[Tensor, "death cause"]:
        offset = self.profile.new_zeros(()) if offset is None else offset
        return torch.cat(
            [self.logits(part, domain).offset_by(offset).log_likelihood(part.answers) for part in deaths.split(_ROWS)]
        )

    def term_evidence(self, deaths: Observations, domain: int) -> Float[Tensor, "death cause"]:
        """What the likelihood terms add to the log-likelihoods, given the answers."""
        values, found = {name: self.effects[name][0] for name in self.spec.likelihood_axes}, []
        for part in deaths.split(_ROWS):
            given_answers = self.logits(part, domain).by_class(part.answers).log_softmax(2)
            found.append((given_answers + self.spec.likelihood_scores(values, part)).logsumexp(2))
        return torch.cat(found)

    def cells(self, labelled: Observations) -> Float[Tensor, "death cell"]:
        """Each labelled death's share in each cause and class."""
        found = []
        for part in labelled.split(_ROWS):
            signs = part.answers.to(self.profile.dtype)[:, None]
            scores = each_answer(self.profile[part.cause] + self.logits(part).shift[:, None], signs)
            share = (scores.sum(2) + self.log_weight[part.cause, part.domain]).softmax(1)
            found.append((marks(part.cause, self.spec.n_causes, share.dtype)[..., None] * share[:, None]).flatten(1))
        return torch.cat(found)


class Members:
    """The members' weighted log-likelihoods. A target's offsets enter through the `lead` fit of the model."""

    def __init__(
        self,
        weights: list[float],
        classes: FittedModel,
        dependence: FittedModel | None,
        regression: Regression | None,
        coding: LevelCoding,
    ) -> None:
        self.coding = coding
        self.weights, self.classes, self.dependence, self.regression = weights, classes, dependence, regression
        self.classes_hold = tuple(weights) == PLAIN
        self.lead = dependence if dependence is not None and max(weights) > weights[CLASSES] else classes

    def log_likelihood(
        self, deaths: Observations, by_classes: Float[Tensor, "death cause"]
    ) -> Float[Tensor, "death cause"]:
        total = self.weights[CLASSES] * by_classes
        if self.dependence is not None and self.weights[DEPENDENCE]:
            total += self.weights[DEPENDENCE] * self.dependence.log_likelihood(deaths)
        if self.regression is not None and self.weights[REGRESSION]:
            total += self.weights[REGRESSION] * self.regression.log_likelihood(self.coding.for_regression(deaths))
        return total

    def offset_effect(
        self, deaths: Observations, domain: int, offset: Float[Tensor, "symptom"]
    ) -> Float[Tensor, "death cause"] | float:
        if not bool(offset.any()):
            return 0.0
        moved, unmoved = self.lead.log_likelihood(deaths, domain, offset), self.lead.log_likelihood(deaths, domain)
        return moved - unmoved

    def with_effects(
        self, summary: PosteriorSummary, state: State, learned: Float[Tensor, "domain 2 symptom"]
    ) -> PosteriorSummary:
        """Report the second fit's effects too, with the offsets that a target `learned` added to those it inherits."""
        assert self.dependence is not None
        effects, variances = {**self.dependence.effects, **summary.effects}, summary.variances.effect.clone()
        for term in terms_of(self.dependence.spec):
            if term.name not in summary.effects:
                variances[term.kind] = state.effect_tau[0, term.kind]
            if isinstance(term, ReportingOffsets):
                mean, sd = effects[term.name]
                effects[term.name] = mean + learned[:, 0], (sd**2 + learned[:, 1]).sqrt()
        return replace(summary, effects=effects, variances=summary.variances._replace(effect=variances))


def dependence_spec(problem: Problem) -> Spec | None:
    """The model with one class a cause, the dependence and the offsets; None if that adds nothing to the classes."""
    options, spec = problem.options, problem.spec
    if not (options.dependence_apart or options.adapt):
        return None
    whole = problem.whole_spec.with_classes(1)
    effects = "none" if spec.symptom_effects == "none" else "shared"
    offsets = options.adapt or options.reporting_offsets
    whole = replace(whole, symptom_effects=effects, weight_effects=False, reporting_offsets=offsets, dense=True)
    whole = replace(whole, slab_patterns=None, likelihoods=())
    return whole if whole.has_symptom_effects else None


def fit_dependence(
    spec: Spec, labelled: Observations, schedule: Schedule, state: State | None = None
) -> tuple[State, bool]:
    """The fitted state, and whether it converged. With one class there is one optimum, and any start will do."""
    whole, dtype = spec.dtype, spec.rough_dtype
    spec, labelled, state = converted((spec, labelled, state), dtype)
    stage = Stage(spec, make_chunks(spec, [labelled]))
    if state is None:
        state = with_effects(one_class_anchor(without_effects(spec), stage.chunks, 1), spec)
    run = schedule.run("Learning how answers depend on each other", stage, state)
    return converted(run.state, whole), bool(run.converged)
