"""CSMFs that depend on age. Each cause has one trend in all domains, and each age band is pooled towards it."""

import numpy as np
import pandas as pd
import pyro.distributions as dist

import ppl_doubletree as dt


def csmf_by_age(spec, observations):
    """The strata are age bands, each named by its middle in years, as in "age=45"."""
    ages = [float(name.removeprefix("age=")) for name in dt.priors.labels(spec, "stratum")]
    decades = (spec.csmf_prior.new_tensor(ages) - 50) / 10
    level = dt.priors.sample(spec, "level", dist.Normal(0.0, 1.5), "domain cause")
    trend = dt.priors.sample(spec, "trend", dist.Normal(0.0, 0.5), "cause")
    strength = dt.priors.sample(spec, "strength", dist.LogNormal(5.0, 1.0))
    expected = (level[:, None, :] + trend * decades[:, None]).softmax(-1)  # (domain, stratum, cause)
    return dt.generative_model(spec, observations, priors={"csmf": dist.Dirichlet(strength * expected)})


MODEL = dt.DoubleTree(n_classes=1, strata=["age"], pyro_model=csmf_by_age)
AGES, TREND = np.array([25, 45, 65, 85]), np.array([-0.4, 0.0, 0.4])
ODDS = np.exp(np.array([[0.5, 0, 0], [0, 0.5, 0], [0, 0, -0.7]])[:, None, :] + np.outer(AGES - 50, TREND) / 10)
TRUTH = ODDS / ODDS.sum(-1, keepdims=True)


def simulate(seed, n_deaths=(100, 100, 20)):
    """So many deaths in each age band of two sources and of a small target."""
    domains, ages = np.repeat(["A", "B", "target"], 4 * np.array(n_deaths)), np.tile(AGES, sum(n_deaths))
    trees = {"domain_tree": dt.Tree.star(["A", "B", "target"]), "cause_tree": dt.Tree.star("abc")}
    people = {"covariates": pd.DataFrame({"domain": domains, "age": ages}), "strata": ["age"]}
    return dt.simulate(seed, **trees, **people, n_classes=1, symptoms=10, truth={"csmf": TRUTH}).deaths.hide("target")


if __name__ == "__main__":
    fit = MODEL.fit(simulate(0))
    print(fit.csmf(by_stratum=True).query("domain == 'target'"), fit.new_sites().query("site != 'level'"), sep="\n")
