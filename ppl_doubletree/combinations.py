"""The one table of what combines. Any two of the `CHOICES` work together, unless `REFUSALS` has the pair.

The refusals, the table in `docs/options.md` and the pairwise test are all made from it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

from ppl_doubletree.errors import InputError

METHODS = ("cavi", "reference", "ep", "gibbs", "svi", "nuts")
CAVI, REFERENCE, EP, GIBBS, SVI, NUTS = (f"method={name}" for name in METHODS)
TUNING = ("conditional", "adapt", "shrink_csmf", "transfer_error")
EXTENSIONS = ("covariates", "strata", "dependence", "reporting_offsets", "rule_out", "weight_column")
_SWITCHES = (*TUNING, *EXTENSIONS, "cut", "joint", "joint_indicators", "slab_indicators", "pyro_model", "likelihoods")
_SETTINGS = ("accelerate", "correct_intervals", "compile", "plan", "checkpoint")

# The settings that only some methods read, where they are moved from their defaults.
READ_BY = {
    "chains": (GIBBS, NUTS),
    "warmup": (GIBBS, NUTS),
    "target_accept": (NUTS,),
    "max_tree_depth": (NUTS,),
    "guide": (SVI,),
    "steps": (SVI,),
    "thin": (GIBBS,),
    "inner_steps": (GIBBS,),
    "variance_prior": (GIBBS,),
}
GIBBS_ONLY = tuple(name for name, methods in READ_BY.items() if methods == (GIBBS,))

# The options that bear on a fit only beside one of some others.
NEEDS = {
    "max_classes": ("n_classes=auto", "n_classes=sparse"),
    "symptom_effects": ("covariates",),
    "weight_effects=False": ("covariates",),
    "effect_variance": ("covariates", "dependence", "reporting_offsets", "adapt"),
}

# Each is told from the options, the settings, `moved` (the names of those that are not at their defaults), and
# what the deaths have: `narratives`, `unlabelled` ones, labels that are `groups` of causes, and `selected` labels.
CHOICES: dict[str, Callable[[Mapping[str, Any]], Any]] = {
    **{f"method={name}": lambda given, name=name: given["method"] == name for name in METHODS},  # type: ignore[misc]
    **{name: lambda given, name=name: given[name] for name in (*_SWITCHES, *_SETTINGS)},  # type: ignore[misc]
    **{name: lambda given, name=name: name in (given["moved"] or ()) for name in READ_BY},  # type: ignore[misc]
    "joint=False": lambda given: given["joint"] is not None and not given["joint"],
    "conditional=False": lambda given: given["conditional"] is not None and not given["conditional"],
    "narratives": lambda given: given["narratives"],
    "n_classes=auto": lambda given: given["n_classes"] == "auto",
    "n_classes=sparse": lambda given: given["n_classes"] == "sparse",
    "n_classes by cause": lambda given: isinstance(given["n_classes"], Mapping),
    "max_classes": lambda given: "max_classes" in (given["moved"] or ()),
    "symptom_effects": lambda given: given["symptom_effects"] in ("tree", "none"),
    "weight_effects=False": lambda given: given["weight_effects"] is not None and not given["weight_effects"],
    "effect_variance": lambda given: given["effect_variance"] is not None,
    "pooling": lambda given: given["pooling"] in ("complete", "none"),
    "domain_groups": lambda given: given["domain_groups"] is not None,
    "pyro_model under SVI": lambda given: given["method"] == "svi" and given["pyro_model"],
    "a Gaussian guide": lambda given: given["method"] == "svi" and given["guide"] != "mean-field",
    "the cut of unlabelled deaths": lambda given: given["cut"] and given["unlabelled"],
    "profile_prior": lambda given: given["profile_prior"],
    "profile_variance": lambda given: given["profile_variance"],
    "no labelled deaths": lambda given: given["labelled_deaths"] is False,
    "a pyro_model that changes a term": lambda given: given["changed_term"],
    "a pyro_model that rebuilds an effect": lambda given: given["rebuilt_effect"],
    "a pyro_model that ties the cut's stages": lambda given: given["tied_stages"],
    "a start beside a pyro_model's prior on K": lambda given: given["started_count_prior"],
    "labels that are groups of causes": lambda given: given["groups"],
    "selected labels": lambda given: given["selected"] or given["labelled"] == "selected",
}


class Refusal(NamedTuple):
    """None of `these` goes with any of `those`."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    why: str


def _but(*methods: str) -> tuple[str, ...]:
    return tuple(name for name in (CAVI, REFERENCE, EP, GIBBS, SVI, NUTS) if name not in methods)


_UNEVEN = ("n_classes=sparse", "n_classes by cause")
_EFFECTS = ("symptom_effects", "weight_effects=False", "effect_variance")
_ADDITIONS = ("pyro_model", "profile_prior", "likelihoods")
REFUSALS = (
    Refusal(
        (*_UNEVEN, "cut", "joint", "joint_indicators", *TUNING, *EXTENSIONS, *_EFFECTS, *_ADDITIONS),
        (REFERENCE,),
        "The reference fits the paper's model alone, which is the preset paper. Leave out that option or the preset "
        "that sets it, or use --method cavi.",
    ),
    Refusal(
        ("accelerate", "plan", "correct_intervals"),
        (REFERENCE,),
        "The reference runs Algorithm 1 as it is printed. Leave that out, or use --method cavi.",
    ),
    Refusal(
        TUNING,
        _but(CAVI, REFERENCE),
        "That makes the preset robust, which is a tuned estimator and not a posterior, so only CAVI can fit it. "
        "Use --preset paper or two-stage, without --conditional, --adapt, --shrink-csmf or --transfer-error.",
    ),
    Refusal(
        ("labels that are groups of causes", "selected labels"),
        (REFERENCE,),
        "The paper takes every label as one cause, of a death that was drawn at random. Use --method cavi, or "
        "--labelled random if they were so drawn.",
    ),
    Refusal(
        ("the cut of unlabelled deaths",),
        (NUTS, "a Gaussian guide"),
        "The cut of the preset two-stage is not the posterior of one model. Use --preset paper, or keep the cut with "
        "another method or with SVI's mean-field guide.",
    ),
    Refusal(
        ("the cut of unlabelled deaths",),
        ("pyro_model under SVI",),
        "SVI cuts the built-in model alone. Use the preset paper with a changed one, or another method.",
    ),
    Refusal(
        ("pyro_model", "profile_prior"),
        TUNING,
        "The preset robust has priors of its own, so it would all but ignore that. Use --preset two-stage or paper.",
    ),
    Refusal(
        ("a pyro_model that changes a term",),
        (CAVI, EP),
        "That method cannot follow another formula for an effect, or a likelihood term's prior that is changed from "
        "outside it. Change the prior in the term's own method priors, or use a sampler.",
    ),
    Refusal(
        ("a start beside a pyro_model's prior on K",),
        (CAVI, EP),
        "A start fixes each cause's number of classes, so that prior would be ignored. Give no start, or use Gibbs.",
    ),
    Refusal(
        ("a pyro_model that rebuilds an effect",),
        (GIBBS,),
        "Gibbs takes covariate_effect and reporting_offset as sums of their increments. Give those the prior, or "
        "condition them on your new sites; or use NUTS.",
    ),
    Refusal(
        ("a pyro_model that ties the cut's stages",),
        (GIBBS,),
        "The cut learns the CSMFs and class weights after all else, so no new site can belong to both. Give each its "
        "own, or use the preset paper.",
    ),
    Refusal(
        ("pyro_model",),
        ("variance_prior",),
        "The function reads fixed variances from spec.variances. Give them priors inside it.",
    ),
    Refusal(
        ("profile_prior",),
        ("profile_variance",),
        "The table's worth sets the profiles' variances. Use --profile-prior-worth.",
    ),
    Refusal(
        ("no labelled deaths",),
        ("n_classes=auto", "n_classes=sparse", "covariates", "dependence", "reporting_offsets", "likelihoods"),
        "That is learned from labelled deaths. Leave it out, or add some.",
    ),
    Refusal(
        ("narratives",),
        ("conditional=False",),
        "Only the regression of the preset robust reads a narrative. Use that preset with --method cavi, or leave the "
        "column out with --ignore COLUMN in place of --text.",
    ),
    Refusal(
        ("likelihoods",),
        ("n_classes=auto", "n_classes=sparse"),
        "Likelihood terms take no part in choosing the number of classes. Give n_classes as a number.",
    ),
    Refusal(
        ("weight_column",),
        (GIBBS, SVI, NUTS),
        "Survey weights give an estimator, and no posterior to draw from. Use --method cavi or ep.",
    ),
    Refusal(
        _UNEVEN,
        ("joint=False",),
        "Causes with their own numbers of classes need the joint factor q(Y, Z): add --joint.",
    ),
    Refusal(
        ("domain_groups",),
        ("pooling", "slab_indicators"),
        "domain_groups fixes every slab indicator: leave out pooling and slab_indicators.",
    ),
    Refusal(
        ("compile",),
        (*_but(CAVI), "likelihoods", "pyro_model"),
        "Only CAVI's sweep can be compiled, and only without likelihood terms or a changed model. Leave out --compile.",
    ),
    Refusal(
        (*GIBBS_ONLY, "checkpoint"),
        _but(GIBBS),
        "It is a setting of the Gibbs sampler. Add --method gibbs, or leave it out.",
    ),
    # The other methods take these with a note, `unread`, so that one set of settings can be given to them all.
    Refusal(
        tuple(name for name in READ_BY if name not in GIBBS_ONLY),
        (REFERENCE, EP),
        "It is a setting of another method. Leave it out.",
    ),
)


def made(given: Mapping[str, Any]) -> set[str]:
    """The `CHOICES` that these values make. A value that is not yet known makes none."""
    values = defaultdict(lambda: None, given)
    return {name for name, is_made in CHOICES.items() if is_made(values)}


def has_additions(options: Mapping[str, Any]) -> bool:
    """Whether the user has added to the built-in model: a changed prior, a table of profiles or a likelihood term."""
    return any(options.get(name) for name in _ADDITIONS)


def check(given: Mapping[str, Any]) -> None:
    """Refuse the first pair of choices that does not combine."""
    choices = made(given)
    for refusal in REFUSALS:
        for first, second in product(refusal.these, refusal.those):
            if first in choices and second in choices:
                raise InputError(f"{first} cannot be used with {second}. {refusal.why}")


def unread(options: Mapping[str, Any], method: str, moved: set[str]) -> list[str]:
    """A note for each setting that the method does not read, and for each option that lacks what it needs."""
    choices = made({**options, "moved": moved})
    return [
        f"{name} is a setting of {' and '.join(readers)}, so it had no effect on this fit."
        for name, readers in READ_BY.items()
        if name in moved and f"method={method}" not in readers
    ] + [
        f"{name} needs {' or '.join(needed)}, so it had no effect on this fit."
        for name, needed in NEEDS.items()
        if name in choices and choices.isdisjoint(needed)
    ]
