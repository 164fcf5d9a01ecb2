"""The user's model: trees and options in, a Fit out."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ppl_doubletree.cavi.method import run_cavi
from ppl_doubletree.cavi.schedule.stages import BATCH_ANSWERS, Schedule, with_classes
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.checks.labels import resolve_labels
from ppl_doubletree.checks.reference import learn_reference
from ppl_doubletree.data.covariates import survey_weights
from ppl_doubletree.data.deaths import Deaths, check_deaths
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.data.rules import suggested_rules
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.likelihood import Likelihood, check_likelihoods
from ppl_doubletree.model.problem import Problem, build_spec, learn_layout
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.options import DEFAULT_PRESET, Options
from ppl_doubletree.robust.layer import calibrate
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.checkpoint import CheckpointFile
from ppl_doubletree.workflows.findings import data_warnings, unlearned_causes, unused_classes, with_selection
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.labelling import to_fit
from ppl_doubletree.workflows.populations import for_whole_domains, labelled_sums, with_exact_zeros
from ppl_doubletree.workflows.warm_start import warm_start


class DoubleTree:
    """The nested latent class model, with a tree over domains and a tree over causes.

    A tree left out is a star. `preset` names a set of options, which `n_classes` and `options` override;
    `docs/options.md` lists them. With no preset, CAVI uses the default one, and the other methods use "paper".
    `pyro_model` is a changed Pyro model, for SVI and NUTS. `likelihoods` are further kinds of observation, with which
    CAVI's preset is "two-stage". `docs/extending.md` describes both.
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
        self._preset = preset
        self._chosen: dict[str, Any] = {
            "n_classes": n_classes,
            "pyro_model": pyro_model,
            "likelihoods": likelihoods,
            **options,
        }
        self.options = self.options_for("cavi")

    def options_for(self, method: str) -> Options:
        """The options that a fit by `method` would use."""
        default = "paper" if method != "cavi" else "two-stage" if self.likelihoods else DEFAULT_PRESET
        names = {
            "pyro_model": self.pyro_model and _name(self.pyro_model),
            "likelihoods": [own.name for own in self.likelihoods],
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
        spec = problem.spec  # robust fits the classes and the dependence apart, but the model has both
        return replace(problem, spec=build_spec(problem.options, problem.layout, spec.device, spec.dtype))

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
        """Fit by `method` "cavi" (the default), "gibbs", "svi" or "nuts". `docs/options.md` lists the `settings`.

        `start` is an earlier fit, or labelled values named as in `Fit.tables`. `model` stands in for `pyro_model`.
        `progress` is called with a line of text as the work goes on. Gibbs keeps its progress in the file
        `checkpoint`, and resumes from it.
        """
        chosen = Settings.choose(**settings)
        if model is not None:
            options: dict[str, Any] = {**self._chosen, "pyro_model": model}
            changed = DoubleTree(self.domain_tree, self.cause_tree, preset=self._preset, **options)
            return changed.fit(deaths, start=start, progress=progress, checkpoint=checkpoint, **settings)
        self.check_method(chosen)
        if checkpoint is not None and chosen.method != "gibbs":
            raise InputError("Only Gibbs keeps a checkpoint. Add --method gibbs, or leave out --checkpoint.")
        problem = self._problem(deaths, chosen)
        first = None if start is None else warm_start(problem, start)
        if chosen.method == "cavi":

            def by_cavi(report: Progress | None) -> PosteriorSummary:
                return run_cavi([problem], chosen, report, first)[0].summary

            if problem.options.calibrate:
                return _finish(
                    problem, chosen, calibrate(problem, Schedule(problem.options, chosen, progress), by_cavi)
                )
            return _finish(problem, chosen, by_cavi(progress))

        from ppl_doubletree.sampling.gibbs.method import check_gibbs, run_gibbs
        from ppl_doubletree.sampling.pyro_methods import check_method, for_start, run_pyro

        (check_gibbs if chosen.method == "gibbs" else check_method)(problem, chosen)
        saved = None if checkpoint is None else CheckpointFile(checkpoint, problem, chosen)
        guess = run_cavi(
            [for_start(problem, chosen, self.pyro_model)], replace(chosen, correct_intervals=False), progress, first
        )[0]
        # CAVI supplies the start, the empirical-Bayes variances and, under "auto", K.
        spec = replace(problem.spec, variances=guess.summary.variances)
        if problem.options.n_classes == "auto":
            spec = with_classes(spec, guess.summary.profile.shape[1])
        problem = replace(problem, spec=spec)
        if chosen.method == "gibbs":
            return _finish(problem, chosen, run_gibbs(problem, chosen, guess, progress, saved))
        return _finish(problem, chosen, run_pyro(problem, chosen, guess, self.pyro_model, progress))

    def resolve_labels(self, deaths: Deaths) -> Deaths:
        """The deaths as a fit takes them: a group of the cause tree, or a word for no cause, is not a label."""
        check_deaths(deaths)
        return resolve_labels(deaths, self.cause_tree, self.options.keep_labels)

    def check_method(self, chosen: Settings) -> None:
        """Refuse a method that cannot honour this model, whatever the deaths."""
        if self.pyro_model is not None and chosen.method not in ("svi", "nuts"):
            raise InputError(
                f'The method {chosen.method} has closed forms for the built-in model alone. Use method="svi" or "nuts".'
            )
        if self.options.weight_column is not None and chosen.method != "cavi":
            raise InputError("Survey weights give an estimator, and no posterior to draw from. Use --method cavi.")
        if self.likelihoods and chosen.method not in ("cavi", "svi", "nuts"):
            raise InputError(
                f'The method {chosen.method} cannot fit likelihood terms. Use method="cavi", "svi" or "nuts".'
            )
        if self.likelihoods and chosen.compile:
            raise InputError("A sweep with likelihood terms cannot be compiled. Leave out compile.")
        if chosen.method != "cavi" and self.options_for(chosen.method).calibrate:
            raise InputError(
                "The preset robust is a tuned estimator and not a posterior, so only CAVI can fit it. "
                "Use --preset paper, without --conditional, --adapt, --shrink-csmf or --transfer-error."
            )

    def fit_many(self, datasets: Sequence[Deaths], **settings: Any) -> list[Fit]:
        """Fit each data set, as `fit` would. Small ones with the same trees and symptoms run as one batch."""
        chosen = Settings.choose(**settings)
        self.check_method(chosen)
        if chosen.method != "cavi" or self.likelihoods:
            return [self.fit(deaths, **settings) for deaths in datasets]
        batches: list[list[Problem]] = []
        for deaths in datasets:
            problem = self._problem(deaths, chosen)
            if batches and _can_join(batches[-1], problem):
                batches[-1].append(problem)
            else:
                batches.append([problem])
        return [
            _finish(problem, chosen, _calibrated(problem, chosen, summary))
            for batch in batches
            for problem, (summary, _) in zip(batch, run_cavi(batch, chosen), strict=True)
        ]

    def __repr__(self) -> str:
        chosen = {"preset": self.options.preset, **{k: v for k, v in self._chosen.items() if v is not None}}
        return f"DoubleTree({', '.join(f'{name}={value!r}' for name, value in chosen.items())})"

    def _problem(self, deaths: Deaths, settings: Settings) -> Problem:
        device, dtype = devices.resolve(settings.device, settings.dtype)
        options = self.options_for(settings.method)
        deaths = self.resolve_labels(deaths)
        layout = learn_layout(deaths, options, self.domain_tree, self.cause_tree)
        deaths, layout = with_selection(deaths, layout, options.labelled)
        if options.weight_column is not None:
            survey_weights(deaths, options.weight_column)
        check_memory(_memory(deaths, layout, options, settings), "Use fewer classes, restarts, causes or deaths.")
        problem = Problem.of(options, layout, deaths, device, dtype, self.likelihoods)
        if self._chosen.get("joint_indicators") and problem.spec.slab_patterns is None:
            raise InputError(
                f"joint_indicators would sum over 2^{int(problem.spec.slab_free.sum())} patterns, which is "
                "too many. Leave it out, or fix some indicators with slab_indicators."
            )
        return problem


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
        and (len(batch) + 1) * problem.deaths.answers.size <= BATCH_ANSWERS
    )


def _memory(deaths: Deaths, layout: Layout, options: Options, settings: Settings) -> float:
    """A rough peak, in bytes: the answers, the unlabelled deaths' tables, and the working copies of the parameters."""
    counts = options.n_classes.values() if isinstance(options.n_classes, Mapping) else [options.n_classes]
    classes = max(options.max_classes if isinstance(count, str) else count for count in [*counts, 2])
    parents = max(map(len, layout.parents), default=0)
    features = len(layout.terms) + parents + options.reporting_offsets * len(layout.domain_tree.nodes)
    dense = options.dependence == "all" and (options.calibrate or options.symptom_effects != "tree")
    copies = settings.restarts * (classes if options.n_classes == "sparse" else 1)
    per_copy = (
        len(layout.symptoms) * (len(layout.cause_tree.nodes) * classes + features) * (3 if dense else 1 + features)
    )
    tables = len(layout.causes) * (int((~deaths.labelled).sum()) * (classes + 3))
    covariances = 3 * len(layout.domains) * (len(layout.strata) + 1) * len(layout.causes) ** 2
    return 4.0 * deaths.answers.size + 8.0 * (tables + covariances + 20 * copies * per_copy)


def _calibrated(problem: Problem, settings: Settings, summary: PosteriorSummary) -> PosteriorSummary:
    if not problem.options.calibrate:
        return summary
    return calibrate(problem, Schedule(problem.options, settings, None), lambda _: summary)


def _finish(problem: Problem, settings: Settings, summary: PosteriorSummary) -> Fit:
    reference, sums = learn_reference(problem.deaths), labelled_sums(problem)
    summary = for_whole_domains(problem, with_exact_zeros(problem, summary), sums, [*range(len(sums))], settings.seed)
    summary = replace(
        summary,
        groups=summary.groups
        | {"reference": reference.assign(labelled=(("domain", "own_stratum", "cause", "power"), sums))},
        warnings=[*data_warnings(problem, reference), *unlearned_causes(problem), *summary.warnings],
    )
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=3)
    fit = to_fit(problem, settings, summary)
    return replace(
        fit, notes=(*fit.notes, *suggested_rules(problem.deaths, problem.options.rule_out), *unused_classes(fit))
    )
