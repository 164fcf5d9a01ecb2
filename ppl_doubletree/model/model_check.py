"""Refusing a changed model whose change the sums over the discrete unknowns would miss."""

from __future__ import annotations

from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.generative import stick_logits
from ppl_doubletree.model.prior_trace import InPrecision, Model, PriorTrace
from ppl_doubletree.model.scores import Scores
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.terms import effects_of

_TRIALS, _MANY_ANSWERS = 8, 2**18  # from which two trials do, since each draws so many causes and classes
_SCOPE = (
    "Every method takes a model's priors from the sites before its plate 'deaths', and treats the causes, classes, "
    "slab indicators and class counts as the built-in model has them. See docs/extending.md."
)


def check_model(model: Model, spec: Spec, observations: Observations) -> None:
    """Compare the model's own log joint with the one that the sums assume, at random values of every unknown."""
    check_sites(PriorTrace(model, spec, observations), spec)
    for _ in range(_TRIALS if observations.answers.numel() < _MANY_ANSWERS else 2):
        with InPrecision(spec.dtype):
            trace = poutine.trace(model).get_trace(spec, observations)
        values: dict[str, Any] = {name: site["value"] for name, site in trace.nodes.items() if site["type"] == "sample"}
        _require(values, ["cause", "class"])
        trace.compute_log_prob()
        terms = [site["log_prob_sum"] for site in trace.nodes.values() if site["type"] == "sample"]
        actual, assumed = (
            torch.stack(terms).sum(),
            _assumed(PriorTrace(model, spec, observations, values), values, spec, observations),
        )
        if not torch.isclose(actual.to(assumed.dtype), assumed, rtol=torch.finfo(spec.dtype).eps ** 0.7, atol=1e-6):
            raise InputError(
                f"The model changes more than its priors: at one draw its log density is {float(actual):.4f}, where "
                f"the summed form would take {float(assumed):.4f}. {_SCOPE}"
            )


def _require(sites: dict[str, Any], names: list[str]) -> None:
    if absent := [name for name in names if name not in sites]:
        raise InputError(f"The model has no site {absent[0]!r}. {_SCOPE}")


def check_sites(prior: PriorTrace, spec: Spec) -> None:
    counts = [] if spec.class_count_prior is None else ["extra_classes"]
    _require(
        prior.sites,
        ["csmf", "slab", "stick_increment", "profile_logit", *counts, *effects_of(spec), *spec.likelihood_axes],
    )
    for name, distribution in prior.latent.items():
        if distribution.support.is_discrete:
            raise InputError(f"The model's site {name!r} is discrete. Sum it out with a mixture distribution. {_SCOPE}")
    slab = prior.sites["slab"]
    moved = slab["is_observed"] and (spec.any_slab_free or (slab["value"] != spec.slab_value[:, None]).any())
    if moved or not isinstance(slab["fn"], torch.distributions.Bernoulli):
        raise InputError(
            f"The site 'slab' must be an unobserved Bernoulli; the option slab_indicators fixes it. {_SCOPE}"
        )
    if ((slab["fn"].probs != spec.slab_value[:, None]) & ~spec.slab_free[:, None]).any():
        raise InputError(
            "The prior of 'slab' must leave the fixed indicators, such as the root's, at their values: "
            "use torch.where(spec.slab_free[:, None], your_probability, spec.slab_value[:, None])."
        )
    for site in (prior.sites[name] for name in counts):
        fits = isinstance(site["fn"], torch.distributions.Categorical) and site["fn"].probs.shape[-1] == spec.n_classes
        if site["is_observed"] or not fits:
            raise InputError(
                f"The site 'extra_classes' must be an unobserved Categorical over {spec.n_classes} values."
            )


def _assumed(prior: PriorTrace, values: dict[str, Tensor], spec: Spec, observations: Observations) -> Tensor:
    slab = values["slab"]
    option = values.get("extra_classes", torch.zeros_like(spec.class_count))
    known = prior.values | {
        "stick_logit": stick_logits(spec, slab, prior.values["stick_increment"]),
        "class_count": spec.class_count if spec.class_count_prior is None else option + 1,
    }
    deaths = Scores.labelled(spec, observations, values["cause"])
    scores = deaths.given(known).gather(0, values["class"][deaths.positions][None])
    indicators = logsigmoid((2 * slab - 1) * prior.slab_log_odds())[spec.slab_free]
    counts = prior.class_count_log_prob().gather(0, option[None])
    return prior.log_density() + indicators.sum() + counts.sum() + scores[0][deaths.positions >= 0].sum()
