"""Allowing for a table of profiles that is worth less than was stated. It takes no labels.

If the table is right, a target's shares of yes are the CSMF's mix of its rows, up to sampling and the table's stated
error. Whatever is left over beyond that is further error, of which only the part that no mix of causes can mimic is
seen. The part that a mix can mimic is taken to be as large, and blurs the CSMF as noise blurs a linear regression.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int8

from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.packing import all_to_numpy, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings

_FEWEST_ANSWERS = 5
_RIDGE = 0.01  # on an answer's variance, so that one very rare symptom cannot dominate
_STANDARD_ERRORS = 2.0


def rests_on_table(problem: Problem) -> bool:
    """Whether a fit's `profile_prior` is worth more deaths than are labelled."""
    options, labelled = problem.options, int(problem.deaths.labelled.sum())
    return options.profile_prior is not None and labelled < options.profile_prior_worth * problem.spec.n_causes


def with_table_misfit(problem: Problem, settings: Settings, summary: PosteriorSummary) -> PosteriorSummary:
    """Wider CSMFs for each domain without labels that the table misfits, or a warning where they cannot be widened.

    The diagnostic "table_misfit" has each domain's squared misfit, over what the table's worth and sampling allow.
    """
    spec, options, deaths = problem.spec, problem.options, problem.observations
    if not options.cut or spec.has_symptom_effects:
        return summary.extended(warnings=[FitWarning(_UNCHECKED)]) if bool((deaths.cause < 0).any()) else summary
    tensors = (summary.csmf_mean, summary.csmf_covariance, summary.class_weight, summary.profile_logit_sd)
    means, covariances, weight, logit_sd = (array.astype(float) for array in all_to_numpy(tensors))
    yes, widens = to_numpy(summary.profile_logit_mean.sigmoid()), not (settings.draws_samples or options.pyro_model)
    ratios, found = {}, list[Warning]()
    for domain in sorted(set(deaths.domain.tolist()) - set(deaths.domain[deaths.cause >= 0].tolist())):
        name, target = problem.layout.domains[domain], deaths.take(deaths.domain == domain)
        profile = np.einsum("ck,ckj->cj", weight[:, domain], yes)
        error = np.einsum("ck,ckj->cj", weight[:, domain] ** 2, (yes * (1 - yes) * logit_sd) ** 2)
        rows, excess, ratios[name] = _misfit(to_numpy(target.answers), means[domain, 0], profile, error)
        if excess <= 0:
            continue
        found.append(FitWarning(_finding(name, ratios[name], widens and settings.correct_intervals)))
        for population in range(means.shape[1]) if widens and settings.correct_intervals else ():
            inside = target.cause[(target.stratum == population - 1) | (population == 0)]
            prior = spec.csmf_prior[domain].sum(0)
            if spec.allowed is not None and len(inside):
                prior = prior * spec.log_allowed(inside).exp().mean(0)
            means[domain, population], blur = _blurred(means[domain, population], to_numpy(prior), rows, excess)
            covariances[domain, population] += blur
    mean, covariance = map(summary.csmf_mean.new_tensor, (means, covariances))
    summary = replace(summary, csmf_mean=mean, csmf_covariance=covariance)
    return summary.extended(warnings=found, diagnostics={"table_misfit": ratios})


def _misfit(
    answers: Int8[np.ndarray, "death symptom"],
    csmf: Float[np.ndarray, "cause"],
    profile: Float[np.ndarray, "cause symptom"],
    error: Float[np.ndarray, "cause symptom"],
) -> tuple[Float[np.ndarray, "cause answered"], float, float]:
    """In sds of an answer: the profiles, and the mean squared misfit that is clearly beyond the expected one. Also
    the ratio of the whole to the expected."""
    asked = np.count_nonzero(answers, axis=0)
    if not (kept := asked >= _FEWEST_ANSWERS).any():
        return profile[:, kept], 0.0, 1.0
    seen, mixed = (answers > 0).sum(0)[kept] / asked[kept], csmf @ profile[:, kept]
    variance = (seen + mixed) / 2 * (1 - (seen + mixed) / 2)
    misfit = np.mean((seen - mixed) ** 2 / (variance + _RIDGE))
    expected = np.mean((csmf**2 @ error[:, kept] + variance / asked[kept]) / (variance + _RIDGE))
    excess = misfit - expected * (1 + _STANDARD_ERRORS * (2 / kept.sum()) ** 0.5)
    return profile[:, kept] / np.sqrt(variance + _RIDGE), float(excess), float(misfit / expected)


def _blurred(
    csmf: Float[np.ndarray, "cause"],
    prior: Float[np.ndarray, "cause"],
    rows: Float[np.ndarray, "cause answered"],
    noise: float,
) -> tuple[Float[np.ndarray, "cause"], Float[np.ndarray, "cause cause"]]:
    """The covariance that such noise leaves of the prior's; and the CSMF, each cause drawn back by its share of it."""
    centre = prior / prior.sum()
    before = (np.diag(centre) - np.outer(centre, centre)) / (prior.sum() + 1)
    after = np.linalg.solve(np.eye(len(csmf)) + before @ rows @ rows.T / noise, before)
    drawn = csmf + after.diagonal() / before.diagonal().clip(1e-300) * (centre - csmf)
    return drawn / drawn.sum(), (after + after.T) / 2


def _finding(domain: str, ratio: float, widened: bool) -> str:
    done = (
        "Its CSMF was drawn towards the prior, and its intervals were widened to match"
        if widened
        else "Its intervals do not allow for that, and are too narrow"
    )
    return (
        f"The answers in {domain} are {ratio**0.5:.1f} times as far from the profile prior as its stated worth allows. "
        f"{done}. The deaths' own probabilities are overconfident. Labelled deaths would mend this."
    )


_UNCHECKED = (
    "This fit rests on the profile prior, and without the cut, or with effects on the symptoms, the deaths cannot test "
    "it. The intervals hold only if the table is worth what was stated. Prefer --preset two-stage."
)
