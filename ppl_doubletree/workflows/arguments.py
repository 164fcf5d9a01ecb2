"""The name, type and meaning of each option and setting, for every function that takes them as keywords.

Editors and type checkers read these through `Unpack`. `spelt_out` shows them to `help` and to the API reference, with
the defaults that `Options`, `Settings` and the presets give.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypedDict, TypeVar, get_args, get_type_hints

import pandas as pd
import torch

from ppl_doubletree.options import PRESETS, Options
from ppl_doubletree.settings import METHOD_DEFAULTS, Settings

Target = TypeVar("Target", bound=Callable[..., Any])
Names = str | Sequence[str] | None
Variance = float | Mapping[str, float] | None


class ModelOptions(TypedDict, total=False):
    """The keywords of `DoubleTree`. None is the same as leaving one out."""

    max_classes: Annotated[int | None, 'The most classes that `n_classes="auto"` and `"sparse"` try.']
    class_count_prior: Annotated[
        Sequence[float] | None,
        'Under `n_classes="sparse"`, the chances of 1, 2, ... classes. Its length sets `max_classes`. Without it, '
        "their number is Poisson(1), cut to 1 to `max_classes`.",
    ]
    pooling: Annotated[
        str | None,
        'Which domains share class weights: `"adaptive"` learns that along the domain tree, `"complete"` pools them '
        'all, and `"none"` gives each its own.',
    ]
    domain_groups: Annotated[
        Sequence[Sequence[str]] | None,
        "Lists of domains that share class weights, which must not cross in the tree. The others stand alone.",
    ]
    slab_indicators: Annotated[
        Mapping[str, bool] | None,
        "For some nodes of the domain tree, whether their class weights depart from their parent's, for every cause.",
    ]
    cut: Annotated[bool | None, "Learn the symptom profiles from the labelled deaths alone."]
    joint: Annotated[
        bool | None,
        "Approximate a death's cause and class together, as q(Y, Z) and not q(Y) q(Z). Causes with their own numbers "
        "of classes switch it on.",
    ]
    joint_indicators: Annotated[bool | None, "Approximate all of a cause's slab indicators together."]
    csmf_prior: Annotated[
        float | Mapping[str, Any] | None,
        "The Dirichlet prior of the cause fractions: a number, `{cause: d}` or `{domain: {cause: d}}`.",
    ]
    slab_prior: Annotated[
        Sequence[float] | Mapping[str, Sequence[float]] | None,
        "The Beta prior of the chance that a node departs from its parent: `(a, b)`, or `{level: (a, b)}`.",
    ]
    stick_variance: Annotated[
        Variance,
        "The prior variance tau of the class weights' steps along the domain tree: a number, or `{level: value}`. "
        "What is not given is learned.",
    ]
    profile_variance: Annotated[Variance, "The same, tau*, for the profiles' steps along the cause tree."]
    profile_prior: Annotated[
        str | os.PathLike[str] | pd.DataFrame | Mapping[str, Mapping[str, Any]] | None,
        "Physicians' probabilities or grades as the profiles' prior: a file or a frame with a row for each cause and "
        "a column for each symptom. With it, no death needs a label.",
    ]
    profile_prior_worth: Annotated[float | None, "How many deaths of each cause that table is worth."]
    covariates: Annotated[Names, "Covariates of the deaths that affect their symptoms and class weights."]
    symptom_effects: Annotated[
        str | None,
        'The covariates\' effects on symptoms: `"shared"` by all causes, shrunk along the cause `"tree"`, or `"none"`.',
    ]
    weight_effects: Annotated[bool | None, "Let the covariates affect the class weights."]
    strata: Annotated[Names, "Covariates whose levels each get their own cause fractions."]
    dependence: Annotated[int | str | None, 'The most other answers that a symptom depends on, or `"all"`.']
    reporting_offsets: Annotated[bool | None, "Let each domain report each symptom more often or less."]
    effect_variance: Annotated[
        Variance,
        "The prior variance of the effects: a number, or a mapping from `covariate`, `covariate_tree`, `weight`, "
        "`dependence` and `offset`. What is not given is learned.",
    ]
    conditional: Annotated[bool | None, "Add a regression of the cause on the answers, which also reads narratives."]
    adapt: Annotated[bool | None, "Learn how each target domain reports its symptoms."]
    shrink_csmf: Annotated[bool | None, "Shrink a target's cause fractions, by as much as it has shifted."]
    transfer_error: Annotated[bool | None, "Widen a target's intervals, by as much as it has shifted."]
    labelled: Annotated[
        str | None,
        'How a target\'s labelled deaths were chosen: at `"random"`, or `"selected"`. `"auto"` tests which.',
    ]
    keep_labels: Annotated[Names, 'Labels, such as "Undetermined", that look like no cause but should count as one.']
    rule_out: Annotated[Names, 'Causes that some deaths cannot have, as in `"Maternal:sex=male"`.']
    weight_column: Annotated[str | None, "A covariate that holds survey weights, for weighted cause fractions."]


class SharedSettings(TypedDict, total=False):
    """The keywords that say how to compute, whatever the method. None is the same as leaving one out."""

    seed: Annotated[int | None, "The seed of every random choice."]
    restarts: Annotated[int | None, "Random starts, of which each cause keeps its best."]
    device: Annotated[str | torch.device | None, 'One of `"cpu"`, `"cuda"`, `"cuda:N"`, `"mps"` and `"auto"`.']
    dtype: Annotated[str | torch.dtype | None, 'The precision, `"float64"` or `"float32"`.']
    tolerance: Annotated[float | None, "The relative gain of the evidence lower bound at which CAVI stops."]
    max_sweeps: Annotated[int | None, "The most sweeps in one stage of CAVI. Reaching it gives a warning."]
    accelerate: Annotated[bool | None, "Extrapolate between CAVI's sweeps."]
    correct_intervals: Annotated[bool | None, "Widen CAVI's intervals by linear response."]
    compile: Annotated[bool | None, "Run CAVI's long stages through `torch.compile`."]
    plan: Annotated[
        Mapping[str, Any] | None,
        'Overrides choices that are made by the problem\'s size, which `fit.diagnostics["plan"]` lists.',
    ]
    chains: Annotated[int | None, "The number of chains of Gibbs or NUTS."]
    warmup: Annotated[int | None, "The iterations of each chain before its first draw."]
    draws: Annotated[int | None, "The draws that each chain keeps, or that are taken from an approximation."]
    thin: Annotated[int | None, "Gibbs's iterations for each draw that it keeps."]
    inner_steps: Annotated[int | None, "Under the cut, the steps of Gibbs's inner chain for each draw."]
    variance_prior: Annotated[
        Sequence[float] | None, "An inverse gamma's `(shape, scale)`, under which Gibbs samples the variances too."
    ]
    target_accept: Annotated[float | None, "The acceptance rate that NUTS aims for. Raise it if there are divergences."]
    max_tree_depth: Annotated[int | None, "The deepest tree of a NUTS trajectory."]
    guide: Annotated[str | None, 'The family that SVI fits: `"mean-field"`, `"low-rank"` or `"full-rank"`.']
    steps: Annotated[int | None, "SVI's gradient steps."]


class FitSettings(SharedSettings, total=False):
    """Those keywords, and the method."""

    method: Annotated[
        str | None,
        '`"cavi"` is coordinate-ascent variational inference, and `"reference"` the same as the paper prints it. '
        '`"ep"` is expectation propagation, and `"gibbs"` an exact sampler. `"svi"` and `"nuts"` are Pyro\'s '
        "stochastic variational inference and No-U-Turn sampler, for small problems.",
    ]


def spelt_out(target: Target) -> Target:
    """Replace `**name: Unpack[...]` by its keywords, in the signature and in the docstring's line for `**name`."""
    function: Any = vars(target)["__init__"] if isinstance(target, type) else target
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    (group,) = get_args(get_type_hints(function)[rest.name])
    keywords = {name: get_args(hint) for name, hint in group.__annotations__.items()}
    order = sorted(keywords, key=lambda name: name != "method")
    for name in order:
        brief = re.sub(r"(collections\.abc|typing|os)\.", "", str(keywords[name][0]))
        named.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=brief))
    function.__signature__ = signature.replace(parameters=named)

    def entries(line: re.Match[str]) -> str:
        texts = (f"{name}: {keywords[name][1]} {_default(name)}" for name in order)
        indents: dict[str, Any] = {"initial_indent": line[1], "subsequent_indent": line[1] + " " * 4}
        return "\n".join(textwrap.fill(text, 116, break_on_hyphens=False, **indents) for text in texts)

    target.__doc__ = re.sub(rf"(?m)^( +)\*\*{rest.name}: .*$", entries, target.__doc__ or "")
    return target


def _default(name: str) -> str:
    """A sentence on what holds where a keyword is left out, unless that is nothing."""
    is_setting = name in Settings.__annotations__
    usual, sets = getattr(Settings if is_setting else Options, name, None), METHOD_DEFAULTS if is_setting else PRESETS
    parts = [] if usual is None or usual == () else [f"`{usual!r}`"]
    others = {key: given[name] for key, given in sets.items() if given.get(name, usual) != usual}
    for value in dict.fromkeys(others.values()):
        parts.append(f"`{value!r}` under {' and '.join(key for key in others if others[key] == value)}")
    return f"Default: {'; '.join(parts)}.".replace("'", '"') if parts else ""
