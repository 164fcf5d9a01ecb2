"""The user's model: trees and options in, a Fit out."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ppl_doubletree import combinations
from ppl_doubletree.cavi.method import run_cavi
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.checks.labels import resolve_labels
from ppl_doubletree.data.deaths import Deaths, check_deaths
from ppl_doubletree.data.layout import coded_for_fit
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.likelihood import Likelihood, check_likelihoods
from ppl_doubletree.model.problem import Problem, learn_layout
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import n_features
from ppl_doubletree.options import DEFAULT_PRESET, Options
from ppl_doubletree.readers.profile_prior import read_profile_prior
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.findings import checked
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.labelling import finish
from ppl_doubletree.workflows.methods import run_method, tuned
from ppl_doubletree.workflows.warm_start import warm_start


class DoubleTree:
    """The nested latent class model, with a tree over domains and a tree over causes.

    A tree left out is a star. `preset` names a set of options, which `n_classes` and `options` override;
    `docs/options.md` lists them. With no preset, CAVI uses the default one, and the other methods use "paper".
    `pyro_model` is a changed Pyro model, and `likelihoods` are further kinds of observation. With either, CAVI's preset
    is "two-stage". `docs/extending.md` describes both. `profile_prior` is a file or a data frame of physicians'
    probabilities. It too makes the preset "two-stage". No death then needs a label: if none has one, K defaults to 1.
    """

    def __init__(
        self,
        domain_tree: Tree | None = None,
        cause_tree: Tree | None = None,
        n_classes: int | str | Mapping[str, int] | None = None,
        *,
        preset: str | None = None,
        pyro_model: Callable[..., Any] | None = None,
        likelihoods: Sequence[Likelihood] | None = None,
        **options: Any,
    ) -> None:
        for name, tree in (("domain_tree", domain_tree), ("cause_tree", cause_tree)):
            if tree is not None and not isinstance(tree, Tree):
                raise InputError(f"{name} must be a Tree. Read a file with read_tree(path).")
        self.domain_tree, self.cause_tree = domain_tree, cause_tree
        if pyro_model is not None and not callable(pyro_model):
            raise InputError(
                f"The model must be a function of (spec, observations), as generative_model is, not {pyro_model!r}."
            )
        self.pyro_model, self.likelihoods = pyro_model, check_likelihoods(likelihoods)
        if options.get("profile_prior") is not None:
            options["profile_prior"] = read_profile_prior(options["profile_prior"])
        self._preset = preset
        self._chosen: dict[str, Any] = {
            "n_classes": n_classes,
            "pyro_model": pyro_model,
            "likelihoods": likelihoods,
            **options,
        }
        self.options = self.options_for("cavi")

    def options_for(self, method: str, labelled_deaths: bool = True) -> Options:
        """The options that a fit by `method` would use."""
        untuned = self.likelihoods or self.pyro_model or self._chosen.get("profile_prior")
        default = "paper" if method != "cavi" else "two-stage" if untuned else DEFAULT_PRESET
        if not labelled_deaths and method in ("ep", "gibbs"):  # without the cut, nothing holds the profiles in place
            default = "two-stage"
        names = {
            "n_classes": 1 if self._chosen["n_classes"] is None and not labelled_deaths else self._chosen["n_classes"],
            "pyro_model": self.pyro_model and _name(self.pyro_model),
            "likelihoods": [term.name for term in self.likelihoods],
        }
        return Options.from_preset(self._preset or default, **self._chosen | names)

    def with_preset(self, preset: str) -> DoubleTree:
        """The same trees and chosen options under another preset."""
        return DoubleTree(self.domain_tree, self.cause_tree, preset=preset, **self._chosen)

    def problem(self, deaths: Deaths, **settings: Any) -> Problem:
        """The model and the deaths as tensors. Its `spec` and `observations` are the Pyro model's arguments.

        Variances that a fit would learn are at their starting values here; `Fit.to_pyro` gives the fitted ones.
        """
        problem = self._problem(deaths, Settings.choose(**settings))
        if self._chosen.get("dependence") is None or not problem.options.dependence_apart:
            return problem
        return replace(problem, spec=problem.whole_spec)

    def fit(
        self,
        deaths: Deaths,
        *,
        start: Fit | xr.Dataset | Mapping[str, xr.DataArray] | None = None,
        model: Callable[..., Any] | None = None,
        progress: Progress | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> Fit:
        """Fit by `method` "cavi" (the default), "reference", "ep", "gibbs", "svi" or "nuts". See `docs/options.md`.

        `start` is an earlier fit, or labelled values named as in `Fit.tables`. `model` stands in for `pyro_model`.
        `progress` is called with a line of text as the work goes on. Gibbs keeps its progress in the file
        `checkpoint`, and resumes from it.
        """
        chosen = Settings.choose(**settings)
        if model is not None:
            options: dict[str, Any] = {**self._chosen, "pyro_model": model}
            changed = DoubleTree(self.domain_tree, self.cause_tree, preset=self._preset, **options)
            return changed.fit(deaths, start=start, progress=progress, checkpoint=checkpoint, **settings)
        self.check_method(chosen, checkpoint=checkpoint is not None)
        problem = self._problem(deaths, chosen)
        self.check_problem(problem, chosen)
        first = None if start is None else warm_start(problem, start)
        return finish(problem, chosen, run_method(problem, chosen, self.pyro_model, progress, first, checkpoint))

    def resolve_labels(self, deaths: Deaths) -> Deaths:
        """The deaths as a fit takes them: a group of the cause tree, or a word for no cause, is not a label."""
        check_deaths(deaths)
        return resolve_labels(deaths, self.cause_tree, self.options.keep_labels)

    def check_method(self, chosen: Settings, **about_deaths: bool) -> None:
        """Refuse a method that cannot honour this model, by the table in `combinations`."""
        options = self.options_for(chosen.method, about_deaths.get("labelled_deaths", True))
        combinations.check(vars(options) | vars(chosen) | {"moved": chosen.moved} | about_deaths)

    def check_problem(self, problem: Problem, chosen: Settings) -> None:
        """Refuse a method that cannot honour this model of these deaths."""
        unlabelled, groups = not problem.deaths.labelled.all(), problem.spec.allowed is not None
        labels = {"labelled_deaths": bool(problem.deaths.labelled.any()), "selected": bool(problem.layout.selected)}
        narratives = problem.deaths.narratives is not None
        self.check_method(chosen, unlabelled=unlabelled, groups=groups, narratives=narratives, **labels)

    def fit_many(self, datasets: Sequence[Deaths], **settings: Any) -> list[Fit]:
        """Fit each data set, as `fit` would. Small ones with the same trees and symptoms run as one batch."""
        chosen = Settings.choose(**settings)
        self.check_method(chosen)
        if chosen.method != "cavi" or self.likelihoods or self.pyro_model or self.options.profile_prior:
            return [self.fit(deaths, **settings) for deaths in datasets]
        batches: list[list[Problem]] = []
        for deaths in datasets:
            problem = self._problem(deaths, chosen)
            self.check_problem(problem, chosen)
            if batches and _can_join(batches[-1], problem):
                batches[-1].append(problem)
            else:
                batches.append([problem])
        return [
            finish(problem, chosen, tuned(problem, chosen, None, partial(_given, fit.summary)))
            for batch in batches
            for problem, fit in zip(batch, run_cavi(batch, chosen), strict=True)
        ]

    def __repr__(self) -> str:
        chosen = {"preset": self.options.preset, **{k: v for k, v in self._chosen.items() if v is not None}}
        if "profile_prior" in chosen:
            chosen["profile_prior"] = f"a table of {len(chosen['profile_prior'])} causes"
        return f"DoubleTree({', '.join(f'{name}={value!r}' for name, value in chosen.items())})"

    def _problem(self, deaths: Deaths, settings: Settings) -> Problem:
        device, dtype = devices.resolve(settings.device, settings.dtype)
        deaths = self.resolve_labels(deaths)
        options = self.options_for(settings.method, bool(deaths.labelled.any()))
        deaths = coded_for_fit(deaths, [*options.covariates, *options.strata])
        deaths = deaths if options.conditional else _without_found_narratives(deaths)
        layout = learn_layout(deaths, options, self.domain_tree, self.cause_tree)
        deaths, layout = checked(deaths, layout, options)
        problem = Problem.of(options, layout, deaths, device, dtype, self.likelihoods, settings.plan)
        check_memory(_memory(problem, settings), "Use fewer classes, restarts, causes or deaths.")
        if self._chosen.get("joint_indicators") and problem.spec.slab_patterns is None:
            raise InputError(
                f"joint_indicators would sum over 2^{int(problem.spec.slab_free.sum())} patterns, which is "
                "too many. Leave it out, fix some indicators with slab_indicators, or add --plan sum_indicators=true."
            )
        return problem


def _without_found_narratives(deaths: Deaths) -> Deaths:
    """Those that the user asked for stay, and are refused. A form or an inference finds them unasked."""
    if deaths.narratives is None or deaths.reading is None or deaths.reading.text_was_named:
        return deaths
    text = "The narratives were left out, because only the regression of the preset robust reads them."
    return replace(deaths, narratives=None, findings=(*deaths.findings, text))


def _name(model: Any) -> str:
    """A function's name, looking through `functools.partial` and Pyro's handlers."""
    while isinstance(model, partial):
        model = model.args[1] if len(model.args) > 1 and callable(model.args[1]) else model.func
    return str(getattr(model, "__name__", type(model).__name__))


def _can_join(batch: list[Problem], problem: Problem) -> bool:
    first = batch[0]
    return (
        first.has_layout(problem.layout)
        and first.spec.allowed is problem.spec.allowed is None
        and first.deaths.labelled.all() == problem.deaths.labelled.all()
        and (len(batch) + 1) * problem.deaths.answers.size <= problem.spec.plan.batch_answers
    )


def _memory(problem: Problem, settings: Settings) -> float:
    """A rough peak, in bytes: the answers, the unlabelled deaths' tables, and the working copies of the parameters."""
    spec, deaths = problem.whole_spec, problem.deaths
    classes, features = max(spec.n_classes, 2), n_features(spec)
    copies = settings.restarts * (1 if spec.class_count_prior is None else classes)
    per_symptom = (spec.sizes["cause_node"] * classes + features) * (
        3 if spec.dense or problem.options.dependence_apart else 1 + features
    )
    tables = spec.n_causes * int((~deaths.labelled).sum()) * (classes + 3)
    covariances = 3 * spec.n_domains * (len(problem.layout.strata) + 1) * spec.n_causes**2
    return 4.0 * deaths.answers.size + 8.0 * (tables + covariances + 20 * copies * spec.n_symptoms * per_symptom)


def _given(summary: PosteriorSummary, _: Progress | None) -> PosteriorSummary:
    return summary
