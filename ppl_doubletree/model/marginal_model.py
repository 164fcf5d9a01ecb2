"""The model as a Pyro program whose latent sites are all continuous."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import pyro
import pyro.distributions as dist
import torch

from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.marginal import Marginal, check_size
from ppl_doubletree.model.model_check import check_sites
from ppl_doubletree.model.prior_trace import PriorTrace
from ppl_doubletree.model.sites import by_draw, enclosing_plates
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.terms import effects_of


def marginal_model(
    spec: Spec, observations: Observations, priors: Mapping[str, dist.TorchDistribution] | None = None
) -> None:
    """`generative_model` with the causes, classes, slab indicators and numbers of classes summed out exactly.

    It has the same continuous sites and no others, so Pyro's NUTS and autoguides take it as it is. The deaths'
    log-likelihood is the factor "deaths".

    Args:
        spec: The model's structure and priors, from `DoubleTree.problem`.
        observations: The deaths as tensors, from the same place.
        priors: Distributions that replace those of the sites that they name.

    Examples:
        >>> import pyro
        >>> problem = dt.DoubleTree(preset="paper", n_classes=1).problem(deaths)
        >>> trace = pyro.poutine.trace(dt.marginal_model).get_trace(problem.spec, problem.observations)
        >>> bool(trace.log_prob_sum().isfinite())
        True
    """
    marginal, batch = _marginal(spec, observations), enclosing_plates()
    prior, count = PriorTrace(partial(generative_model, priors=priors), spec, observations), math.prod(batch)
    if priors:
        check_sites(prior, spec)
    names = ("csmf", "stick_increment", "profile_logit", *effects_of(spec), *spec.likelihood_axes)
    values = {name: by_draw(prior.values[name], site_shape(spec, name), count) for name in names}
    odds, counts = (
        by_draw(table, table.shape[-2:], count) for table in (prior.slab_log_odds(), prior.class_count_log_prob())
    )
    weights = [marginal.weights({name: values[name][n] for name in names}, odds[n], counts[n]) for n in range(count)]
    pyro.factor("deaths", torch.stack([draw.log_likelihood() for draw in weights]).view(batch))


def _marginal(spec: Spec, observations: Observations) -> Marginal:
    """Arranging the deaths costs as much as scoring them, so a spec remembers the last that it met."""
    seen, marginal = vars(spec).get("_marginal", (None, None))
    if seen is None or not all(
        old.shape == new.shape and bool(((old == new) | (old != old)).all())
        for old, new in zip(seen, observations, strict=True)
    ):
        check_size(spec, observations, "marginal_model")
        marginal = Marginal(spec, observations)
        vars(spec)["_marginal"] = [column.clone() for column in observations], marginal
    return marginal
