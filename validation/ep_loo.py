"""EP's leave-one-out densities against refits by Gibbs, and as a way to choose K and the domain tree.

A refit leaves out one death of each of the six sites, so that ten refits check sixty deaths.
"""

import numpy as np
import pandas as pd
from scipy.special import log_expit, logsumexp

import ppl_doubletree as dt
from validation.crosscheck_problems import CAUSES, JOINT, SIX, draw
from validation.gibbs_phmrc import QUICK, computing, variances_of
from validation.study import Study

PROBLEM = "weak signal"
GIBBS = {"chains": 8, "warmup": 60, "draws": 150, "thin": 1}
WRONG = dt.Tree.from_edges(
    [("r", "A"), ("r", "B"), ("A", "g0"), ("A", "g2"), ("B", "g1"), ("B", "g3"), ("r", "g4"), ("r", "g5")]
)
MODELS = {
    "K = 2, the true tree": (SIX, 2, {}),
    "K = 1": (SIX, 1, {}),
    "K = 3": (SIX, 3, {}),
    "a wrong tree": (WRONG, 2, {}),
    "complete pooling": (SIX, 2, {"pooling": "complete"}),
}


def few_deaths():
    """Thirty of each site, so that one death's own pull is large."""
    deaths = draw(PROBLEM)
    return deaths.take(pd.Series(deaths.domains).groupby(deaths.domains.codes).cumcount().to_numpy() < 30)


def log_predictive(posterior, deaths, row):
    """Of one death, averaged over the draws."""
    draws = posterior.sel(domain=deaths.domains[row], symptom=list(deaths.symptoms)).isel(stratum=0)
    answers = deaths.answers[row]
    by_class = (log_expit(draws.profile_logit.values * (2.0 * answers - 1)) * (answers >= 0)).sum(-1)
    joint = np.log(draws.csmf.values) + logsumexp(by_class, -1, draws.class_weight.values)
    joint = (
        joint[..., list(draws.cause.values).index(deaths.causes[row])] if deaths.labelled[row] else logsumexp(joint, -1)
    )
    return logsumexp(joint) - np.log(joint.size)


def refit(fold, variances, quick):
    deaths = few_deaths()
    rows = np.arange(fold, len(deaths), 30)
    model = dt.DoubleTree(SIX, CAUSES, preset="paper", **JOINT, **variances)
    others = deaths.take(~np.isin(np.arange(len(deaths)), rows))
    fit = model.fit(others, method="gibbs", **(QUICK if quick else GIBBS), **computing(quick))
    return pd.Series({row: log_predictive(fit.groups["posterior"], deaths, row) for row in rows})


def against_refits(study):
    fit = dt.DoubleTree(SIX, CAUSES, preset="paper").fit(few_deaths(), method="ep", **computing(study.quick))
    tasks = [(fold, variances_of(fit), study.quick) for fold in range(1 if study.quick else 10)]
    exact, found = pd.concat(study.map(refit, tasks)), fit.groups["leave_one_out"]
    for name, density in (("EP, left out", found.log_density), ("EP, not left out", found.fitted_log_density)):
        error = density.values[exact.index] - exact
        yield {"density": name, "deaths": len(exact), "mean_error": error.mean(), "mean_size": error.abs().mean()}


def choices(replicate, quick):
    deaths, densities = draw(PROBLEM, replicate), {}
    for name, (tree, classes, options) in MODELS.items():
        fit = dt.DoubleTree(tree, CAUSES, classes, preset="paper", **options).fit(
            deaths, method="ep", correct_intervals=False, **computing(quick)
        )
        densities[name] = fit.groups["leave_one_out"].log_density.values
    gaps = pd.DataFrame(densities).apply(lambda column: column - densities["K = 2, the true tree"]).iloc[:, 1:]
    found = pd.DataFrame({"elpd_difference": gaps.sum(), "se": gaps.std() * len(gaps) ** 0.5})
    return found.rename_axis("model").reset_index().assign(data_set=replicate + 1)


def main():
    study = Study(__doc__, replicates=5)
    study.save("ep_loo_refits", pd.DataFrame(against_refits(study)))
    tasks = [(replicate, study.quick) for replicate in range(study.replicates)]
    study.save("ep_loo_choices", pd.concat(study.map(choices, tasks)))


if __name__ == "__main__":
    main()
