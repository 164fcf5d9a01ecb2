"""Groups of flags that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppl_doubletree.cli import inputs
from ppl_doubletree.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ppl_doubletree.data.deaths import Deaths
    from ppl_doubletree.workflows.estimator import DoubleTree


def flag(text: str, panel: str | None, name: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(
        *([name] if name else []), help=text, rich_help_panel=panel, metavar=metavar, show_default=False
    )


def _model(text: str, metavar: str | None = None, name: str | None = None) -> Any:
    return flag(text, "The model", name, metavar)


Out = Annotated[Path, flag("The folder for the results.", None, "--out", "DIR")]
Preset = Annotated[str | None, _model("robust (the default), two-stage or paper.", "NAME")]
Level = Annotated[float, typer.Option(help="The probability that an interval holds.")]


@dataclass(frozen=True)
class Modelling:
    domain_tree: inputs.DomainTree = None
    cause_tree: inputs.CauseTree = None
    domain_covariates: inputs.DomainCovariates = None
    classes: Annotated[str | None, _model("Classes a cause: K, auto, sparse, or CAUSE=K,CAUSE=K.", "K")] = None
    max_classes: Annotated[int | None, _model("The most classes that auto and sparse try (4).", "K")] = None
    class_count_prior: Annotated[str | None, _model("sparse: the chances of 1, 2, ... classes.", "P,P,...")] = None
    pooling: Annotated[str | None, _model("adaptive (the default), complete or none.", "NAME")] = None
    domain_group: Annotated[
        list[str] | None, _model("Domains that share class weights, as in a,b. Can be repeated.", "DOMAINS")
    ] = None
    cut: Annotated[bool | None, _model("Learn profiles from labelled deaths alone.", name="--cut/--no-cut")] = None
    joint: Annotated[bool | None, _model("Use q(Y, Z) in place of q(Y) q(Z).", name="--joint/--no-joint")] = None
    joint_indicators: Annotated[
        bool | None,
        _model("One factor over a cause's slab indicators.", name="--joint-indicators/--no-joint-indicators"),
    ] = None
    covariate: Annotated[list[str] | None, _model("A column that affects symptoms. Can be repeated.", "COLUMN")] = None
    symptom_effects: Annotated[str | None, _model("Covariates' effects: shared (default), tree, none.", "NAME")] = None
    weight_effects: Annotated[
        bool | None, _model("Let covariates affect class weights (on).", name="--weight-effects/--no-weight-effects")
    ] = None
    stratum: Annotated[list[str] | None, _model("A column to give CSMFs by. Can be repeated.", "COLUMN")] = None
    dependence: Annotated[str | None, _model("The most other answers that a symptom depends on, or all.", "N")] = None
    reporting_offsets: Annotated[
        bool | None,
        _model("Let domains report each symptom more or less.", name="--reporting-offsets/--no-reporting-offsets"),
    ] = None
    conditional: Annotated[
        bool | None, _model("robust: add the conditional-likelihood term.", name="--conditional/--no-conditional")
    ] = None
    adapt: Annotated[
        bool | None, _model("robust: learn how each target reports its symptoms.", name="--adapt/--no-adapt")
    ] = None
    shrink_csmf: Annotated[
        bool | None, _model("robust: shrink the CSMFs by the target's shift.", name="--shrink-csmf/--no-shrink-csmf")
    ] = None
    transfer_error: Annotated[
        bool | None,
        _model("robust: widen intervals by the target's shift.", name="--transfer-error/--no-transfer-error"),
    ] = None
    labelled: Annotated[str | None, _model("A target's labelled deaths: auto (default), random, selected.", "HOW")] = (
        None
    )
    keep_label: Annotated[list[str] | None, _model("A doubtful label that is a cause. Can be repeated.", "LABEL")] = (
        None
    )
    rule_out: Annotated[
        list[str] | None, _model("An impossible cause, as in 'Maternal:sex=male'. Can be repeated.", "RULE")
    ] = None
    weight_column: Annotated[str | None, _model("A column of survey weights, for weighted CSMFs.", "COLUMN")] = None
    csmf_prior: Annotated[float | None, _model("The CSMFs' Dirichlet prior (1).", "D")] = None
    slab_prior: Annotated[tuple[float, float] | None, _model("The slabs' Beta prior (1 1).", "A B")] = None
    stick_variance: Annotated[float | None, _model("Fix tau. By default it is learned.", "V")] = None
    profile_variance: Annotated[float | None, _model("Fix tau*. By default it is learned.", "V")] = None
    effect_variance: Annotated[float | None, _model("Fix the effects' variance. By default it is learned.", "V")] = None
    profile_prior: Annotated[
        Path | None, _model("Physicians' probabilities or grades: a row a cause, a column a symptom.", "FILE")
    ] = None
    profile_prior_worth: Annotated[float | None, _model("How many deaths a cause that is worth (20).", "N")] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.domain_tree, self.cause_tree, self.domain_covariates, self.profile_prior]

    def load(self, paths: "Sequence[Path]", reading: inputs.Reading, preset: str | None) -> "tuple[DoubleTree, Deaths]":
        """Read the files, then make the model, so that bad input is reported before torch has to load."""
        from ppl_doubletree.data.matching import find
        from ppl_doubletree.readers.profile_prior import read_profile_prior

        trees = inputs.read_trees(self.domain_tree, self.cause_tree, self.domain_covariates, reading.encoding)
        deaths = reading.deaths(paths, [*(self.covariate or ()), *(self.stratum or ()), *other_columns(self)])
        respelt = ("domain_tree", "cause_tree", "domain_covariates", "classes", "domain_group", "covariate", "stratum")
        options = {name: value for name, value in vars(self).items() if name not in respelt}
        for name, columns in (("covariates", self.covariate), ("strata", self.stratum)):
            options[name] = columns and [find(column, deaths.covariates, "column") for column in columns]
        options["class_count_prior"] = _parse_numbers(self.class_count_prior)
        if self.dependence and self.dependence.isdecimal():
            options["dependence"] = int(self.dependence)
        options["profile_prior"] = self.profile_prior and read_profile_prior(self.profile_prior, reading.encoding)
        options["keep_labels"] = options.pop("keep_label")
        options["weight_column"] = self.weight_column and find(self.weight_column, deaths.covariates, "column")
        options["domain_groups"] = self.domain_group and [group.split(",") for group in self.domain_group]

        from ppl_doubletree.workflows.estimator import DoubleTree

        return DoubleTree(*trees, _parse_classes(self.classes), preset=preset, **options), deaths


def other_columns(options: Any) -> list[str]:
    """The columns that the `rule_out` and the `weight_column` of some flags or options read."""
    from ppl_doubletree.data.rules import Rule

    return [*(Rule.parse(text).column for text in options.rule_out or ()), *filter(None, [options.weight_column])]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)}
    flags = [parameter for name, parameter in declared.items() if name not in groups]
    flags += [parameter for group in groups.values() for parameter in inspect.signature(group).parameters.values()]

    @wraps(command)
    def run(**values: Any) -> None:
        made = {name: group(**{f.name: values.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**values, **made)

    run.__signature__ = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def _parse_classes(text: str | None) -> int | str | dict[str, int] | None:
    if text is None or text in ("auto", "sparse"):
        return text
    try:
        if "=" not in text:
            return int(text)
        return {cause: int(count) for cause, count in (part.rsplit("=", 1) for part in text.split(","))}
    except ValueError:
        raise InputError(f"--classes cannot be {text!r}. Give a number, auto, sparse, or CAUSE=K,CAUSE=K.") from None


def _parse_numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--class-count-prior cannot be {text!r}. Give numbers, as in 0.5,0.3,0.2.") from None
