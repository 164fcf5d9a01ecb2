"""A Pitman-Yor prior on each cause's number of classes, whose two parameters all causes share."""

import numpy as np
import pyro.distributions as dist
import torch
from torch.nn.functional import pad

import ppl_doubletree as dt


def pitman_yor(spec, observations):
    """K is the number of tables that `max_classes` customers take in the two-parameter Chinese restaurant."""
    discount = dt.priors.sample(spec, "discount", dist.Beta(1.0, 3.0))
    concentration = dt.priors.sample(spec, "concentration", dist.Gamma(1.0, 2.0))
    chance = torch.ones_like(discount)[None]
    for seated in range(1, spec.n_classes):
        opens = (concentration + discount * torch.arange(1, seated + 1, device=spec.device)) / (concentration + seated)
        chance = pad(chance * (1 - opens), (0, 1)) + pad(chance * opens, (1, 0))
    return dt.generative_model(spec, observations, priors={"extra_classes": dist.Categorical(chance)})


MODEL = dt.DoubleTree(n_classes="sparse", max_classes=4, pyro_model=pitman_yor)
TRUTH = {"a": 1, "b": 1, "c": 1, "d": 1, "e": 2, "f": 3}


def simulate(seed, n_deaths=600):
    trees = {"domain_tree": dt.Tree.star(["A", "B"]), "cause_tree": dt.Tree.star(TRUTH)}
    profile = np.random.default_rng(seed).choice([0.1, 0.9], (6, 3, 16))
    weights = np.array([[1 / count] * count + [0] * (3 - count) for count in TRUTH.values()])[:, None, :]
    truth = {"profile": profile, "class_weight": weights, "csmf": np.full(6, 1 / 6)}
    return dt.simulate(seed, **trees, n_classes=TRUTH, n_deaths=n_deaths, symptoms=16, truth=truth).deaths


if __name__ == "__main__":
    fit = MODEL.fit(simulate(0))
    print(fit.class_counts().round(2), fit.new_sites(), sep="\n")
