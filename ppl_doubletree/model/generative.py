"""The model as a Pyro program. The simulator draws from it, and SVI and NUTS take their priors from it."""

from __future__ import annotations

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from jaxtyping import Bool, Float, Int, Int8
from torch import Tensor, einsum

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.diffusion import path_sum
from ppl_doubletree.model.sites import Sites, normal_priors
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.model.terms import SymptomDependence, terms_of


def generative_model(
    spec: Spec, observations: Observations, priors: Mapping[str, dist.TorchDistribution] | None = None
) -> Observations:
    """The nested latent class model with two trees, as a Pyro program.

    Its plates are three deep. Under `pyro.poutine.uncondition` the known causes and the answers are drawn too, and
    missing answers stay missing.

    Args:
        spec: The model's structure and priors, from `DoubleTree.problem`.
        observations: The deaths as tensors, from the same place.
        priors: Distributions that replace those of the sites that they name.

    Returns:
        The deaths, with every cause filled in.

    Examples:
        >>> import pyro.distributions as dist
        >>> def even_mix(spec, observations):
        ...     return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(5 * spec.csmf_prior)})
        >>> problem = model.problem(deaths)
        >>> bool((even_mix(problem.spec, problem.observations).cause >= 0).all())
        True
        >>> dt.DoubleTree(pyro_model=even_mix).options.pyro_model
        'even_mix'
    """
    sites = Sites(spec, priors)
    csmf = sites.sample("csmf", dist.Dirichlet(spec.csmf_prior))
    class_used, normals = _classes_in_use(sites), normal_priors(spec)
    stick_logit = _stick_logits(sites, *normals["stick_increment"])
    profile_logit = _profile_logits(sites, *normals["profile_increment"])
    effects = {}
    for term in terms_of(spec):
        drawn = term.sample(sites.normal)
        effects[term] = drawn[term.name] if term.name in drawn else sites.record(term.name, term.effect(drawn))
    parameters = {name: sites.sample(name, prior) for bound in spec.likelihoods for name, prior in bound.priors.items()}
    if unused := ", ".join(sites.unused_priors):
        raise InputError(f"This model has no prior called {unused}. docs/extending.md lists the sites.")

    # Each death has a cause (Y), a class within it (Z) and answers (X).
    draw, domain = sites.draw, observations.domain
    with pyro.plate("deaths", len(domain), dim=-1, device=str(spec.device)):
        cause = _cause(spec, csmf.log()[draw, domain, observations.stratum], observations)
        shifts = {
            term: term.shift(effect, draw, cause, observations)
            for term, effect in effects.items()
            if not isinstance(term, SymptomDependence)
        }
        sticks = sum((shifts[term] for term in shifts if term.on_sticks), stick_logit[draw, cause, domain])
        klass = pyro.sample("class", dist.Categorical(logits=log_class_weights(sticks, class_used[draw, cause])))
        logit = sum((shifts[term] for term in shifts if not term.on_sticks), profile_logit[draw, cause, klass])
        in_turn = next((term for term in effects if isinstance(term, SymptomDependence)), None)
        if in_turn is None:
            answers = _answer("answers", logit, observations.answers)
        else:
            answers = in_turn.answer_in_turn(_answer, effects[in_turn][draw], logit, observations.answers)
        if spec.likelihoods:
            tables = [
                spec.likelihood_scores(dict(zip(parameters, one, strict=True)), observations)
                for one in zip(*parameters.values(), strict=True)
            ]
            death = torch.arange(len(domain), device=spec.device)
            pyro.factor("likelihood_terms", torch.stack(tables)[draw, death, cause, klass])
    return observations._replace(answers=answers, cause=cause)


def _classes_in_use(sites: Sites) -> Bool[Tensor, "draw cause klass"]:
    """A cause uses its first K_c classes."""
    spec = sites.spec
    count = spec.class_count.expand(sites.draw.numel(), -1)
    if spec.class_count_prior is not None:
        count = 1 + sites.sample("extra_classes", dist.Categorical(logits=spec.class_count_prior.log()))
    return torch.arange(spec.n_classes, device=spec.device) < count[..., None]


def _stick_logits(sites: Sites, mean: Tensor, sd: Tensor) -> Float[Tensor, "draw cause domain stick"]:
    """eta adds up the increments (alpha) that are switched on (s) along the domain tree."""
    spec, tree = sites.spec, sites.spec.domain_tree
    rate = sites.sample("slab_rate", dist.Beta(spec.slab_prior[:, :1], spec.slab_prior[:, 1:]))
    fixed = spec.slab_value[:, None].expand(-1, spec.n_causes)
    chance = sites.in_plates(torch.where(spec.slab_free[:, None], rate[:, tree.level], fixed))
    slab = sites.sample("slab", dist.Bernoulli(chance), known=None if spec.any_slab_free else fixed)
    increment = sites.normal("stick_increment", sd, mean)
    return sites.record("stick_logit", stick_logits(spec, slab, increment))


def stick_logits(
    spec: Spec, slab: Float[Tensor, "*draw node cause"], increment: Float[Tensor, "*draw node cause stick"]
) -> Float[Tensor, "*draw cause domain stick"]:
    return einsum("gu,...uc,...ucs->...cgs", spec.domain_tree.ancestry, slab, increment)


def _profile_logits(sites: Sites, mean: Tensor, sd: Tensor) -> Float[Tensor, "draw cause klass symptom"]:
    """beta adds up the increments (gamma) along the cause tree."""
    return sites.record("profile_logit", path_sum(sites.spec.cause_tree, sites.normal("profile_increment", sd, mean)))


def _cause(spec: Spec, log_csmf: Float[Tensor, "*death cause"], deaths: Observations) -> Int[Tensor, "*death"]:
    """As `obs_mask` would, but a labelled death's latent cause is certain, so that enumerating it adds nothing."""
    labelled = deaths.cause >= 0
    by_csmf = dist.Categorical(logits=log_csmf).mask(labelled & spec.from_csmf(deaths))
    observed = pyro.sample("cause_observed", by_csmf, obs=deaths.cause.clamp(min=0))
    if spec.allowed is not None:  # that a cause lies in its set is an observation too
        log_csmf = log_csmf + spec.log_allowed(deaths.cause)
        pyro.factor("cause_allowed", log_csmf.logsumexp(-1))
    other = torch.arange(log_csmf.shape[-1], device=spec.device) != observed[..., None]
    logits = torch.where(labelled[:, None], torch.zeros_like(log_csmf).masked_fill(other, -torch.inf), log_csmf)
    latent = pyro.sample("cause_unobserved", dist.Categorical(logits=logits))
    return pyro.deterministic("cause", torch.where(labelled, observed, latent), event_dim=0)


def _answer(
    name: str, logit: Float[Tensor, "death symptom"], signed: Int8[Tensor, "death symptom"]
) -> Int8[Tensor, "death symptom"]:
    """Observe the answers that are not missing."""
    asked = signed != 0
    yes = pyro.sample(name, dist.Bernoulli(logits=logit).mask(asked).to_event(1), obs=(signed > 0).to(logit.dtype))
    return (2 * yes.to(torch.int8) - 1) * asked
