"""Changed Pyro models, one for each way in which a block can differ from the built-in one."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

import ppl_doubletree as dt


def changing(*changes):
    """A model whose priors are those that each of `changes` returns, given the spec."""

    def model(spec, observations):
        priors = {name: prior for change in changes for name, prior in change(spec).items()}
        return dt.generative_model(spec, observations, priors)

    model.changes, model.__name__ = changes, "_and_".join(change.__name__ for change in changes)
    return model


def normals(name, like, *shape, sd=1.0):
    return pyro.sample(name, dist.Normal(like.new_zeros(shape), sd).to_event())


def scales(name, like, *shape):
    return pyro.sample(name, dist.LogNormal(like.new_zeros(shape), 0.5).to_event())


@changing
def pooled_csmfs(spec):
    """Dirichlet, given new sites."""
    common = pyro.sample("common", dist.Dirichlet(spec.csmf_prior.new_full((spec.n_causes,), 2.0)))
    concentration = 0.2 + 8 * scales("strength", common) * common
    return {"csmf": dist.Dirichlet(concentration)}


def walking_csmfs(spec, observations, rest=dt.generative_model):
    """A function of new sites. The flat Dirichlet that it is conditioned under adds a constant."""
    steps = normals("steps", spec.csmf_prior, *spec.csmf_prior.shape)
    csmf = (0.6 * scales("pace", steps) * steps).cumsum(0).softmax(-1)
    return poutine.condition(rest, {"csmf": csmf})(spec, observations)


@changing
def shrunk_profiles(spec):
    """Gaussian, given a scale for each node and symptom, and a mean for the root."""
    lengths = spec.cause_tree.length
    local = scales("local", lengths, len(lengths), 1, spec.n_symptoms)
    at_root = (torch.arange(len(lengths), device=spec.device) == 0)[:, None, None]
    prior = dist.Normal(at_root * (normals("centre", lengths) - 0.5), scales("overall", lengths) * local)
    return {"profile_increment": prior}


@changing
def heavy_profiles(spec):
    """Not Gaussian."""
    one = spec.csmf_prior.new_ones(())
    return {"profile_increment": dist.StudentT(4 * one, 0.2, 0.7)}


@changing
def shifted_sticks(spec):
    """Gaussian around a new site, with a rate for the indicators that all causes share."""
    one = spec.csmf_prior.new_ones(())
    rate = pyro.sample("rate", dist.Beta(2 * one, 3))
    return {
        "stick_increment": dist.Normal(0.5 + normals("lean", one, sd=0.7), 1.5 * scales("spread", one)),
        "slab": dist.Bernoulli(torch.where(spec.slab_free[:, None], rate, spec.slab_value[:, None])),
    }


@changing
def heavy_sticks(spec):
    one = spec.csmf_prior.new_ones(())
    return {"stick_increment": dist.StudentT(4 * one, 0.5, 1.5), "slab_rate": dist.Kumaraswamy(2 * one, 3)}


@changing
def geometric_classes(spec):
    """A prior on K with a parameter of its own."""
    slope = normals("slope", spec.csmf_prior)
    prior = dist.Categorical(logits=slope * torch.arange(spec.n_classes, device=spec.device))
    return {"extra_classes": prior}


@changing
def one_scale(spec):
    """A new site that ties the CSMFs to the profiles."""
    scale = scales("scale", spec.csmf_prior)
    return {"csmf": dist.Dirichlet(2 * scale * spec.csmf_prior), "profile_increment": dist.Normal(0 * scale, scale)}


@changing
def changed_effects(spec):
    """Gaussian offsets with a scale to learn, and effects of the covariates that are not Gaussian."""
    one = spec.csmf_prior.new_ones(())
    return {
        "offset_increment": dist.Normal(0.3 * one, scales("offset_scale", one)),
        "shared_effect": dist.StudentT(4 * one, 0.2, 0.7),
        "weight_effect": dist.StudentT(4 * one, -0.3, scales("weight_scale", one)),
    }


all_conjugate = changing(
    *(model.changes[0] for model in (pooled_csmfs, shrunk_profiles, shifted_sticks, geometric_classes))
)


def none_conjugate(spec, observations):
    return walking_csmfs(spec, observations, changing(*heavy_profiles.changes, *heavy_sticks.changes))
