"""From a method's CSMF to the whole domain's: survey weights, and labelled deaths that were selected.

`docs/labels.md` gives the formulas.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from ppl_doubletree.data.covariates import survey_weights
from ppl_doubletree.model.packing import all_to_numpy, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary

_MOST_STEPS, _TOLERANCE = 1000, 1e-9
_COVARIANCES = ("csmf_covariance", "csmf_raw_covariance")

# The sums of the weights' powers 0, 1 and 2 over the labelled deaths.
Sums = Float[np.ndarray, "domain stratum cause power"]


class _Sample(NamedTuple):
    """Rows of probabilities of the causes, each standing for some deaths, with the sums of their weights' powers."""

    probability: Float[np.ndarray, "row cause"]
    sums: Float[np.ndarray, "row power"]

    def scatter(self, centre: Float[np.ndarray, "cause"], power: int) -> Float[np.ndarray, "cause cause"]:
        deviation = self.probability - centre
        return deviation.T * self.sums[:, power] @ deviation


def labelled_sums(problem: Problem) -> Sums:
    domain, stratum, cause = all_to_numpy(problem.observations[1:4])
    sums, known = np.zeros((*problem.spec.csmf_prior.shape, 3)), cause >= 0
    np.add.at(sums, (domain[known], stratum[known], cause[known]), _powers(problem)[known])
    return sums


def cell_sums(problem: Problem, labelled: Sums) -> Float[np.ndarray, "domain stratum power"]:
    """The same sums over the `labelled` deaths and the problem's unlabelled ones, whatever their causes."""
    domain, stratum, cause = all_to_numpy(problem.observations[1:4])
    sums = labelled.sum(2)
    np.add.at(sums, (domain[cause < 0], stratum[cause < 0]), _powers(problem)[cause < 0])
    return sums


def for_whole_domains(
    problem: Problem, summary: PosteriorSummary, labelled: Sums, domains: list[int], seed: int
) -> PosteriorSummary:
    """The summary with new CSMFs for those of `domains` that have weights or selected deaths."""
    spec, weighted = problem.spec, problem.options.weight_column is not None
    selected = [site for site in domains if problem.layout.domains[site] in problem.layout.selected]
    if not (weighted or selected):
        return summary
    domain, stratum, cause = map(to_numpy, problem.observations[1:4])
    hidden = _Sample(to_numpy(summary.probability).astype(float), _powers(problem)[cause < 0])
    means, *covariances = (to_numpy(getattr(summary, name)).astype(float) for name in ("csmf_mean", *_COVARIANCES))
    groups = with_csmf_draws_to_change(summary)
    strata = [np.arange(spec.n_strata), *(np.arange(spec.n_strata)[:, None] if spec.n_strata > 1 else ())]
    for site in domains if weighted else selected:
        totals = []
        for population, members in enumerate(strata):
            place, rows = (site, population), ((domain == site) & np.isin(stratum, members))[cause < 0]
            known = _Sample(np.eye(spec.n_causes), labelled[site, members].sum(0))
            unknown = _Sample(hidden.probability[rows], hidden.sums[rows])
            totals.append(known.sums[:, 1].sum() + unknown.sums[:, 1].sum())
            mean, spread = means[place], np.stack([table[place] for table in covariances])
            if weighted:
                pooled = unknown if site in selected else _Sample(*map(np.vstack, zip(known, unknown, strict=True)))
                prior = to_numpy(spec.csmf_prior[site])[members].sum(0)
                response = summary.response[site] if summary.response else 1.0
                mean, spread = _reweighted(mean, spread, pooled, prior, response)
            if site in selected and known.sums.any():
                mean, spread = _with_selected(mean, spread, known, unknown.sums.sum(0))
                if "posterior" in groups:
                    _add_selected_to_draws(groups["posterior"].csmf[:, :, site, population], known, rows.sum(), seed)
            means[place], covariances[0][place], covariances[1][place] = mean, *spread
        if len(strata) > 1 and totals[0] and "posterior" not in groups:
            means[site, 0] = np.array(totals[1:]) @ means[site, 1:] / totals[0]
    mean, covariance, raw = map(summary.csmf_mean.new_tensor, (means, *covariances))
    return replace(summary, groups=groups, csmf_mean=mean, csmf_covariance=covariance, csmf_raw_covariance=raw)


def with_csmf_draws_to_change(summary: PosteriorSummary) -> dict[str, xr.Dataset]:
    """The summary's groups, with a copy of any draws. The deaths' probabilities still come from those sampled."""
    groups = dict(summary.groups)
    if "posterior" in groups:
        if "csmf" not in groups["as_sampled"]:
            groups["as_sampled"] = groups["as_sampled"].assign(csmf=groups["posterior"].csmf)
        groups["posterior"] = groups["posterior"].assign(csmf=groups["posterior"].csmf.copy())
    return groups


def _powers(problem: Problem) -> Float[np.ndarray, "death power"]:
    column = problem.options.weight_column
    weight = np.ones(len(problem.deaths)) if column is None else survey_weights(problem.deaths, column)
    return weight[:, None] ** np.arange(3)


def _reweighted(
    mean: Float[np.ndarray, "cause"],
    covariances: Float[np.ndarray, "kind cause cause"],
    sample: _Sample,
    prior: Float[np.ndarray, "cause"],
    response: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The fixed point of the weighted causes, with its sandwich covariance in place of the unweighted one.

    Weighting the deaths' probabilities once would keep much of the sample's site mix, since that is their prior.
    `response` is how far that prior follows the CSMF: 1 for Bayes's rule.
    """
    count, total, squares = sample.sums.sum(0)
    if not total or squares * count <= total**2 * (1 + 1e-12):
        return mean, covariances
    sums = np.vstack([sample.sums / (total / count) ** np.arange(3), np.repeat(prior[:, None], 3, 1)])
    probability, size = np.vstack([sample.probability, np.eye(len(mean))]), count + prior.sum()

    def under(fractions: np.ndarray) -> np.ndarray:
        tilted = probability * (fractions / mean) ** response
        return tilted / tilted.sum(1, keepdims=True)

    new, correction = mean, mean / (sums[:, 0] @ probability)
    for _ in range(_MOST_STEPS):
        new, before = correction * (sums[:, 1] @ under(new)), new
        new /= new.sum()
        if np.abs(new - before).max() < _TOLERANCE:
            break

    def sandwich(fractions: np.ndarray, first: int, second: int) -> np.ndarray:
        assigned = under(fractions)
        expected = sums[:, first] @ assigned
        slope = (np.diag(expected) - assigned.T * sums[:, first] @ assigned) / expected
        gain = np.linalg.inv(np.eye(len(mean)) - response * slope) * (fractions * size / expected)[:, None]
        return gain @ _Sample(assigned, sums).scatter(expected / size, second) @ gain.T / (size * (size + 1))

    values, vectors = np.linalg.eigh(covariances[0] - sandwich(mean, 0, 0))
    corrected = sandwich(new, 1, 2) + vectors * values.clip(0) @ vectors.T
    return new, np.stack([corrected, (np.diag(new) - np.outer(new, new)) * sums[:, 2].sum() / (size * (size + 1))])


def _with_selected(
    mean: Float[np.ndarray, "cause"], covariances: np.ndarray, known: _Sample, unknown: Float[np.ndarray, "power"]
) -> tuple[np.ndarray, np.ndarray]:
    """The labelled deaths as themselves, beside the others' CSMF."""
    both = _Sample(np.vstack([known.probability, mean]), np.vstack([known.sums, unknown]))
    count, total, _ = both.sums.sum(0)
    whole = both.sums[:, 1] @ both.probability / max(total, 1e-300)
    return whole, ((unknown[1] / total) ** 2 * covariances + both.scatter(whole, 2) / total**2 * count / (count + 1))


def _add_selected_to_draws(csmf: xr.DataArray, known: _Sample, n_unlabelled: int, seed: int) -> None:
    """The same, by the Bayesian bootstrap."""
    sizes = np.append(known.sums[:, 0], n_unlabelled)
    shares = np.random.default_rng([seed, 3]).standard_gamma(sizes, (*csmf.shape[:2], len(sizes)))
    csmf.values[...] = (shares[..., :-1] + shares[..., -1:] * csmf.values) / shares.sum(-1, keepdims=True)
