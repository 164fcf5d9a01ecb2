"""Exact zeros for the causes that are ruled out: in a death's probabilities, and in a stratum's or a domain's CSMF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ppl_doubletree.data.rules import allowed_causes
from ppl_doubletree.model.packing import all_to_numpy, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.workflows.populations import with_csmf_draws_to_change

_TABLES = ("csmf_mean", "csmf_covariance", "csmf_raw_covariance")


def with_exact_zeros(problem: Problem, summary: PosteriorSummary) -> PosteriorSummary:
    """The methods keep every probability above the subnormal numbers, those that are ruled out included."""
    if problem.spec.allowed is None:
        return summary
    cause = problem.observations.cause
    probability = summary.probability * (problem.spec.log_allowed(cause[cause < 0]) == 0)
    return replace(summary, probability=probability / probability.sum(1, keepdim=True))


def possible_counts(problem: Problem) -> Int[np.ndarray, "2 domain stratum cause"]:
    """How many labelled deaths the rules would let have each cause, and how many unlabelled ones."""
    layout, (domain, stratum, cause) = problem.layout, all_to_numpy(problem.observations[1:4])
    deaths, unknown = replace(problem.deaths, groups=None), np.full(len(cause), -1)
    limits = allowed_causes(deaths, unknown, layout.cause_tree, problem.options.rule_out, layout.rule_levels)
    sets, index = limits or (np.ones((1, len(layout.causes)), dtype=bool), unknown + 1)
    by_set = np.zeros((2, problem.spec.n_domains, problem.spec.n_strata, len(sets)), dtype=np.int64)
    np.add.at(by_set, ((cause < 0).astype(int), domain, stratum, index), 1)
    return by_set @ sets


def without_impossible_causes(
    summary: PosteriorSummary,
    possible: Int[np.ndarray, "domain stratum cause"],
    sizes: Float[np.ndarray, "domain stratum"],
) -> PosteriorSummary:
    """Take out of each CSMF the causes that none of its deaths can have, whose share is the prior's alone.

    Under a Dirichlet prior, the other causes' shares of the rest are exactly the posterior of a model without them.
    """
    cells = np.argwhere((possible == 0).any(2) & (sizes > 0))
    if not len(cells):
        return summary
    means, *covariances = (to_numpy(getattr(summary, name)).astype(float) for name in _TABLES)
    groups, has_strata = with_csmf_draws_to_change(summary), sizes.shape[1] > 1
    draws = groups["posterior"].csmf.values if "posterior" in groups else np.ones((0, 0, *means.shape))

    def take_out(domain: int, population: int, kept: Bool[np.ndarray, "cause"], share: float) -> None:
        """`share` is the population's part in the whole domain, which follows it."""
        place, whole = (domain, population), (domain, 0)
        for table in covariances:
            new = _covariance_of_rest(means[place], table[place], kept)
            table[whole] += share**2 * (new - table[place])
            table[place] = new
        for table in (means, draws):
            new = table[..., *place, :] * kept / (table[..., *place, :] @ kept)[..., None]
            table[..., *whole, :] = (table[..., *whole, :] + share * (new - table[..., *place, :])).clip(0)
            table[..., *place, :] = new

    for domain, stratum in cells if has_strata else ():
        take_out(domain, 1 + stratum, possible[domain, stratum] > 0, sizes[domain, stratum] / sizes[domain].sum())
    for domain in np.unique(cells[:, 0]):
        take_out(domain, 0, possible[domain].any(0), 0)
    tables = dict(zip(_TABLES, map(summary.csmf_mean.new_tensor, (means, *covariances)), strict=True))
    return replace(summary, groups=groups, **tables)  # type: ignore[arg-type]


def _covariance_of_rest(
    mean: Float[np.ndarray, "cause"], covariance: Float[np.ndarray, "cause cause"], kept: Bool[np.ndarray, "cause"]
) -> Float[np.ndarray, "cause cause"]:
    """That of the `kept` causes' shares of their total, where those are independent of the total."""
    if kept.all():
        return covariance
    total = mean @ kept
    slope = (np.eye(len(mean)) - (mean * kept / total)[:, None]) * kept
    return slope @ covariance @ slope.T / (total**2 + kept @ covariance @ kept)
