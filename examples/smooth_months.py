"""CSMFs that move smoothly over time. The domains are months, and each one's mix lies near a random walk."""

import numpy as np
import pyro.distributions as dist
import torch

import ppl_doubletree as dt


def smooth_months(spec, observations):
    """The months stand in the order of the domain tree's leaves. `dt.priors.labels(spec, "domain")` lists them."""
    pace = dt.priors.sample(spec, "pace", dist.LogNormal(-1.5, 0.7))
    strength = dt.priors.sample(spec, "strength", dist.LogNormal(6.0, 1.0))
    steps = dt.priors.sample(spec, "steps", dist.Normal(0.0, 1.0), "domain cause")
    walk = torch.cat([2 * steps[:1], pace * steps[1:]]).cumsum(0)
    prior = dist.Dirichlet(strength * walk.softmax(-1)[:, None, :])  # (domain, stratum, cause)
    return dt.generative_model(spec, observations, priors={"csmf": prior})


MONTHS = [f"2024-{month:02}" for month in range(1, 13)]
MODEL = dt.DoubleTree(dt.Tree.star(MONTHS), n_classes=1, pyro_model=smooth_months)
WAVE = 0.3 + 0.2 * np.sin(np.arange(12) * np.pi / 6)
TRUTH = np.stack([WAVE, 0.7 - WAVE, np.full(12, 0.3)], axis=1)


def simulate(seed, n_deaths=60):
    """A seasonal cause, with few deaths a month. Only every third month has labels."""
    trees = {"domain_tree": dt.Tree.star(MONTHS), "cause_tree": dt.Tree.star("abc")}
    deaths = dt.simulate(seed, **trees, n_classes=1, n_deaths=n_deaths, symptoms=10, truth={"csmf": TRUTH}).deaths
    return deaths.hide(~np.isin(deaths.domains, MONTHS[::3]))


if __name__ == "__main__":
    fit = MODEL.fit(simulate(0))
    print(fit.csmf().query("cause == 'a'"), fit.new_sites().query("site != 'steps'"), sep="\n")
