"""A horseshoe on the cause tree: on most edges a symptom's logit hardly changes, and on a few it changes freely."""

import numpy as np
import pyro.distributions as dist
import torch

import ppl_doubletree as dt


def horseshoe(spec, observations):
    overall = dt.priors.sample(spec, "overall_scale", dist.HalfCauchy(1.0))
    local = dt.priors.sample(spec, "local_scale", dist.HalfCauchy(1.0), "cause_edge symptom")
    scale = dt.priors.built_in(spec, "profile_increment").scale  # (cause node, class, symptom), with the root first
    below_root = (overall * local)[:, None, :].expand_as(scale[1:])
    prior = dist.Normal(0 * scale, torch.cat([scale[:1], below_root]))
    return dt.generative_model(spec, observations, priors={"profile_increment": prior})


MODEL = dt.DoubleTree(n_classes=1, pyro_model=horseshoe)
TRUTH = -1.5 + 3.5 * np.kron(np.eye(6, 8), np.ones(3))  # each of six causes has three tell-tale symptoms of 24


def simulate(seed, n_deaths=60):
    trees = {"domain_tree": dt.Tree.star(["A", "B", "target"]), "cause_tree": dt.Tree.star("abcdef")}
    truth = {"profile": 1 / (1 + np.exp(-TRUTH[:, None, :]))}
    return dt.simulate(seed, **trees, n_classes=1, n_deaths=n_deaths, symptoms=24, csmf_prior=20, truth=truth).deaths


if __name__ == "__main__":
    fit = MODEL.fit(simulate(0).hide("target"))
    print(fit, fit.new_sites().sort_values("mean").tail(18), sep="\n")
