"""A continuous measurement, such as a laboratory value, whose mean depends on the cause. CAVI takes gradient steps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist

import ppl_doubletree as dt


class Measurement(dt.Likelihood):
    def __init__(self, column):
        self.columns = (column,)

    def priors(self, one):
        return {"level": ("cause", dist.Normal(0 * one, 5)), "spread": ("", dist.LogNormal(0 * one, 1))}

    def log_prob(self, values, data):
        measured = data.columns[self.columns[0]][:, None]
        by_cause = dist.Normal(values["level"], values["spread"]).log_prob(measured.nan_to_num())
        return (by_cause * ~measured.isnan())[:, :, None]  # the same for each class


TERM, TRUTH = Measurement("marker"), {"level": np.array([-2.0, 0.0, 2.0]), "spread": 0.8}


def simulate(seed, n_deaths=300):
    """Symptoms that say little, and a marker that four deaths in five have."""
    trees = {"domain_tree": dt.Tree.star(["A", "B", "target"]), "cause_tree": dt.Tree.star("abc")}
    deaths = dt.simulate(seed, **trees, n_deaths=n_deaths, symptoms=6, csmf_prior=4, profile_variance=0.3).deaths
    generator = np.random.default_rng(seed)
    marker = generator.normal(TRUTH["level"][deaths.causes.codes], TRUTH["spread"])
    marker[generator.random(len(marker)) < 0.2] = np.nan
    return replace(deaths, covariates=pd.DataFrame({"marker": marker}))


if __name__ == "__main__":
    fit = dt.DoubleTree(likelihoods=[TERM]).fit(simulate(0).hide("target"))
    print(fit, fit.effects().level_mean.to_series(), sep="\n")
