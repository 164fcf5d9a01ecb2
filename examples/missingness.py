"""Informative missingness: how often a question goes unanswered depends on the cause. CAVI has a closed form."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist

import ppl_doubletree as dt


class Missingness(dt.Likelihood):
    def priors(self, one):
        return {"unanswered": ("cause symptom", dist.Beta(one, one))}

    def log_prob(self, values, data):
        rate = values["unanswered"]
        missing = (data.answers == 0).to(rate.dtype)
        return (missing @ rate.log().T + (1 - missing) @ (-rate).log1p().T)[:, :, None]

    def update(self, data, weight):
        by_cause = weight.sum(2).T
        missing = by_cause @ (data.answers == 0).to(weight.dtype)
        return {"unanswered": (1 + missing) / (2 + by_cause.sum(1, keepdim=True))}


TERM, TRUTH = Missingness(), {"unanswered": 0.05 + 0.6 * np.repeat(np.eye(3), 2, axis=1)}


def simulate(seed, n_deaths=300):
    """Symptoms that say little, of which each cause mostly leaves two unanswered."""
    trees = {"domain_tree": dt.Tree.star(["A", "B", "target"]), "cause_tree": dt.Tree.star("abc")}
    deaths = dt.simulate(seed, **trees, n_deaths=n_deaths, symptoms=6, csmf_prior=4, profile_variance=0.3).deaths
    missing = np.random.default_rng(seed).random(deaths.answers.shape) < TRUTH["unanswered"][deaths.causes.codes]
    return replace(deaths, answers=np.where(missing, -1, deaths.answers))


if __name__ == "__main__":
    fit = dt.DoubleTree(likelihoods=[TERM]).fit(simulate(0).hide("target"))
    print(fit, fit.effects().unanswered_mean.to_pandas().round(2), sep="\n")
