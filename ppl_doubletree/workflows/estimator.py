"""The user's model: trees and options in, a Fit out."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import xarray as xr

from ppl_doubletree import combinations
from ppl_doubletree.cavi.method import CaviFit, run_cavi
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
from ppl_doubletree.model.terms import n_features
from ppl_doubletree.options import Options, usual_preset
from ppl_doubletree.readers.profile_prior import read_profile_prior
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.arguments import FitSettings, ModelOptions, spelt_out
from ppl_doubletree.workflows.findings import checked
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.labelling import finish
from ppl_doubletree.workflows.methods import apart_from_caller, run_method, tuned
from ppl_doubletree.workflows.warm_start import warm_start


@spelt_out
class DoubleTree:
    """The nested latent class model, with a tree over domains and a tree over causes.

    A domain is a population, such as a study site. Within each cause, deaths fall into a few latent classes, each with
    its own profile of symptoms. Related causes have similar profiles, and related domains similar class weights.

    Args:
        domain_tree: A tree whose leaves are the domains. Left out, it is a star.
        cause_tree: A tree whose leaves are the causes. Left out, it is a star.
        n_classes: The number K of classes in each cause: a number; `{cause: K}`, with 2 for causes left out;
            `"auto"` to choose one K; or `"sparse"` for a prior on each cause's. Default: `2`, or `1` if no death has
            a label.
        preset: A named set of the options below, each of which overrides it: `"robust"`, `"two-stage"` or `"paper"`.
            Left out, CAVI takes robust, or two-stage if there is a `pyro_model`, `likelihoods` or a `profile_prior`.
            The other methods take paper, but EP and Gibbs take two-stage if no death has a label.
        pyro_model: A changed Pyro model, which is a function of `(spec, observations)` as `generative_model` is.
        likelihoods: Further kinds of observation, each a `Likelihood`.
        **options: The keywords in `ModelOptions`.

    Attributes:
        options (Options): The options that a fit by CAVI would use.

    Raises:
        InputError: An option has a bad value, or two do not combine.

    Examples:
        >>> dt.DoubleTree(simulation.domain_tree, simulation.cause_tree, n_classes=3, preset="paper", cut=True)
        DoubleTree(preset='paper', n_classes=3, cut=True)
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
        **options: Unpack[ModelOptions],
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
        if (table := options.get("profile_prior")) is not None:
            options["profile_prior"] = read_profile_prior(table)
        self._preset = preset
        self._chosen: dict[str, Any] = {
            "n_classes": n_classes,
            "pyro_model": pyro_model,
            "likelihoods": likelihoods,
            **options,
        }
        self.options = self.options_for("cavi")

    def options_for(self, method: str, labelled_deaths: bool = True) -> Options:
        """The options that a fit would use.

        Args:
            method: The method of the fit, which decides the preset if none was named.
            labelled_deaths: Whether any death has a label.

        Returns:
            Every option, with the preset's values and the defaults filled in.

        Examples:
            >>> dt.DoubleTree().options_for("gibbs").preset
            'paper'
        """
        chosen = self._chosen | {
            "pyro_model": self.pyro_model and _name(self.pyro_model),
            "likelihoods": [term.name for term in self.likelihoods],
        }
        if chosen["n_classes"] is None and not labelled_deaths:
            chosen["n_classes"] = 1
        return Options.from_preset(self._preset or usual_preset(method, chosen, labelled_deaths), **chosen)

    def with_preset(self, preset: str) -> DoubleTree:
        """The same trees and chosen options under another preset.

        Args:
            preset: Its name.

        Returns:
            A new model.

        Examples:
            >>> dt.DoubleTree(n_classes=3).with_preset("paper")
            DoubleTree(preset='paper', n_classes=3)
        """
        return DoubleTree(self.domain_tree, self.cause_tree, preset=preset, **self._chosen)

    @spelt_out
    def problem(self, deaths: Deaths, **settings: Unpack[FitSettings]) -> Problem:
        """The model and the deaths as tensors, for Pyro or for stepping through CAVI.

        Variances that a fit would learn are at their starting values here; `Fit.to_pyro` gives the fitted ones.

        Args:
            deaths: The labelled and the unlabelled deaths.
            **settings: The keywords in `FitSettings`.

        Returns:
            A record whose `spec` and `observations` are the arguments of `generative_model`.

        Examples:
            >>> model.problem(deaths).observations.answers.shape == deaths.answers.shape
            True
        """
        with apart_from_caller(self.options):
            problem = self._problem(deaths, Settings.choose(**settings))
        if self._chosen.get("dependence") is None or not problem.options.dependence_apart:
            return problem
        return replace(problem, spec=problem.whole_spec)

    @spelt_out
    def fit(
        self,
        deaths: Deaths,
        *,
        start: Fit | xr.Dataset | Mapping[str, xr.DataArray] | None = None,
        model: Callable[..., Any] | None = None,
        progress: Progress | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **settings: Unpack[FitSettings],
    ) -> Fit:
        """Estimate each domain's cause-specific mortality fractions (CSMFs), and each unlabelled death's cause.

        Args:
            deaths: The labelled and the unlabelled deaths, from `read_deaths` or `Deaths.from_frame`.
            start: An earlier fit to start from, or labelled values named as in `Fit.tables`.
            model: Stands in for `pyro_model`, in this fit alone.
            progress: A function, such as `print`, that gets a line of text as the work goes on.
            checkpoint: A file in which Gibbs keeps its progress, and from which it resumes.
            **settings: The keywords in `FitSettings`.

        Returns:
            The fit, which has the same tables whatever the method.

        Raises:
            InputError: The deaths do not match the trees, or the method cannot honour an option.

        Warns:
            FitWarning: The results need care. `Fit.warnings` keeps the text.

        Examples:
            >>> model.fit(deaths, seed=1, **quickly).targets
            ['Demo Bay']
        """
        chosen = Settings.choose(**settings)
        if model is not None:
            options: dict[str, Any] = {**self._chosen, "pyro_model": model}
            changed = DoubleTree(self.domain_tree, self.cause_tree, preset=self._preset, **options)
            return changed.fit(deaths, start=start, progress=progress, checkpoint=checkpoint, **settings)
        self.check_method(chosen, checkpoint=checkpoint is not None)
        with apart_from_caller(self.options, chosen.method):
            problem = self._problem(deaths, chosen)
            self.check_problem(problem, chosen)
            first = None if start is None else warm_start(problem, start)
            return finish(problem, chosen, run_method(problem, chosen, self.pyro_model, progress, first, checkpoint))

    def resolve_labels(self, deaths: Deaths) -> Deaths:
        """The deaths as a fit takes them: a group of the cause tree, or a word for no cause, is not a label.

        Args:
            deaths: The deaths as they were read.

        Returns:
            The same deaths, with such labels moved to `groups` or removed, and a note of each.

        Examples:
            >>> vague = dt.Deaths.from_frame(table.astype({"cause": str}).replace({"cause": {"Fall": "Injury"}}))
            >>> list(model.resolve_labels(vague).groups.categories)
            ['Injury']
        """
        check_deaths(deaths)
        return resolve_labels(deaths, self.cause_tree, self.options.keep_labels)

    def check_method(self, chosen: Settings, **about_deaths: bool) -> None:
        """Refuse a method that cannot honour this model, by the table in `combinations`.

        :meta private:
        """
        options = self.options_for(chosen.method, about_deaths.get("labelled_deaths", True))
        combinations.check(vars(options) | vars(chosen) | {"moved": chosen.moved} | about_deaths)

    def check_problem(self, problem: Problem, chosen: Settings) -> None:
        """Refuse a method that cannot honour this model of these deaths.

        :meta private:
        """
        unlabelled, groups = not problem.deaths.labelled.all(), problem.spec.allowed is not None
        labels = {"labelled_deaths": bool(problem.deaths.labelled.any()), "selected": bool(problem.layout.selected)}
        narratives = problem.deaths.narratives is not None
        self.check_method(chosen, unlabelled=unlabelled, groups=groups, narratives=narratives, **labels)

    @spelt_out
    def fit_many(self, datasets: Sequence[Deaths], **settings: Unpack[FitSettings]) -> list[Fit]:
        """Fit each data set, as `fit` would. Small ones with the same trees and symptoms run as one batch.

        Args:
            datasets: The deaths of each.
            **settings: The keywords in `FitSettings`.

        Returns:
            A fit for each, in the same order.

        Examples:
            >>> others = [dt.simulate(seed, n_deaths=20).deaths for seed in (1, 2)]
            >>> len(model.fit_many(others, **quickly))
            2
        """
        chosen = Settings.choose(**settings)
        self.check_method(chosen)
        if chosen.method != "cavi" or combinations.has_additions(vars(self.options)):
            return [self.fit(deaths, **settings) for deaths in datasets]
        batches: list[list[Problem]] = []
        with apart_from_caller(self.options):
            for deaths in datasets:
                problem = self._problem(deaths, chosen)
                self.check_problem(problem, chosen)
                if batches and _can_join(batches[-1], problem):
                    batches[-1].append(problem)
                else:
                    batches.append([problem])
            return [
                finish(problem, chosen, tuned(problem, chosen, None, partial(_given, fit)))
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
        if settings.compile:
            devices.need_recent_torch("compile", "leave out --compile")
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


def _given(fit: CaviFit, _: Progress | None) -> CaviFit:
    return fit
