"""The model as a Pyro program. The simulator draws from it, and SVI and NUTS take their priors from it."""

from __future__ import annotations

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from jaxtyping import Float, Int8
from torch import Tensor, einsum

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.problem import (
    COVARIATE,
    COVARIATE_TREE,
    DEPENDENCE,
    OFFSET,
    WEIGHT,
    Dependence,
    Observations,
    Spec,
)
from ppl_doubletree.model.sticks import log_class_weights


def generative_model(
    spec: Spec, observations: Observations, priors: Mapping[str, dist.TorchDistribution] | None = None
) -> Observations:
    """The nested latent class model with two trees. `DoubleTree.problem(deaths)` has the first two arguments.

    `priors` replaces the distributions of the sites that it names; `docs/extending.md` lists them.
    Under `pyro.poutine.uncondition` the known causes and the answers are drawn too, and missing answers stay missing.
    Returns the deaths with every cause filled in.
    """
    domain_tree, cause_tree, replaced = spec.domain_tree, spec.cause_tree, dict(priors or {})
    n_sticks, effect_sd = spec.n_classes - 1, spec.variances.effect.sqrt()

    def sample(name: str, prior: dist.TorchDistribution) -> Tensor:
        return pyro.sample(name, _replacement(name, prior, replaced.pop(name)) if name in replaced else prior)

    def normal(sd: Tensor, *event: int) -> dist.TorchDistribution:
        sd = sd.reshape(sd.shape + (1,) * len(event)).expand(sd.shape + event)
        return dist.Normal(torch.zeros_like(sd), sd).to_event(len(event))

    def plate(name: str, size: int, dim: int) -> pyro.plate:
        return pyro.plate(name, size, dim=dim, device=str(spec.device))

    causes, symptoms = plate("causes", spec.n_causes, -1), plate("symptoms", spec.n_symptoms, -1)

    # The cause-specific mortality fractions (pi).
    with plate("domains", spec.n_domains, -2), plate("strata", spec.n_strata, -1):
        csmf = sample("csmf", dist.Dirichlet(spec.csmf_prior))

    # A cause uses its first K_c classes.
    class_count = spec.class_count
    if spec.class_count_prior is not None:
        with causes:
            class_count = 1 + sample("extra_classes", dist.Categorical(spec.class_count_prior))
    class_used = torch.arange(spec.n_classes, device=spec.device) < class_count[:, None]

    # The stick logits (eta) add up the increments (alpha) that are switched on (s) along the domain tree.
    with causes:
        with plate("domain_levels", len(spec.slab_prior), -2):
            slab_rate = sample("slab_rate", dist.Beta(spec.slab_prior[:, :1], spec.slab_prior[:, 1:]))
        with plate("domain_nodes", len(domain_tree.length), -2):
            chance = torch.where(spec.slab_free[:, None], slab_rate[domain_tree.level], spec.slab_value[:, None])
            slab = sample("slab", dist.Bernoulli(chance))
            stick_sd = domain_tree.node_variance(spec.variances.stick).sqrt()
            stick_increment = sample("stick_increment", normal(stick_sd[:, None], n_sticks))
    stick_logit = einsum("gu,uc,ucs->cgs", domain_tree.ancestry, slab, stick_increment)
    stick_logit = pyro.deterministic("stick_logit", stick_logit)

    # The profile logits (beta) add up the increments (gamma) along the cause tree.
    with plate("cause_nodes", len(cause_tree.length), -3), plate("classes", spec.n_classes, -2), symptoms:
        profile_sd = cause_tree.node_variance(spec.variances.profile).sqrt()
        profile_increment = sample("profile_increment", normal(profile_sd[:, None, None]))
    profile_logit = pyro.deterministic("profile_logit", torch.tensordot(cause_tree.ancestry, profile_increment, 1))

    # The extensions, each off by default.
    if spec.symptom_effects != "none":
        with symptoms:
            covariate_effect = sample("shared_effect", normal(effect_sd[COVARIATE], spec.n_terms))
        covariate_effect = covariate_effect.expand(spec.n_causes, -1, -1)
        if spec.symptom_effects == "tree":
            with plate("cause_edges", len(cause_tree.length) - 1, -2), symptoms:
                edge_sd = effect_sd[COVARIATE_TREE] * cause_tree.length[1:, None].sqrt()
                effect_increment = sample("effect_increment", normal(edge_sd, spec.n_terms))
            covariate_effect = covariate_effect + torch.tensordot(cause_tree.ancestry[:, 1:], effect_increment, 1)
        covariate_effect = pyro.deterministic("covariate_effect", covariate_effect)
    if spec.weight_effects:
        with causes:
            weight_effect = sample("weight_effect", normal(effect_sd[WEIGHT], n_sticks, spec.n_terms))
    if spec.reporting_offsets:
        with plate("domain_edges", len(domain_tree.length) - 1, -2), symptoms:
            edge_sd = effect_sd[OFFSET] * domain_tree.length[1:, None].sqrt()
            offset_increment = sample("offset_increment", normal(edge_sd))
        reporting_offset = pyro.deterministic("reporting_offset", domain_tree.ancestry[:, 1:] @ offset_increment)
    if spec.dependence is not None:
        with symptoms:
            slots = spec.dependence.parents.shape[1]
            dependence_effect = sample("dependence_effect", normal(effect_sd[DEPENDENCE], slots))
    if replaced:
        raise InputError(f"This model has no prior called {', '.join(replaced)}. docs/extending.md lists the sites.")

    # Each death has a cause (Y), a class within it (Z) and answers (X).
    answers, domain, stratum, known_cause, covariates = observations
    with plate("deaths", len(domain), -1):
        by_csmf = dist.Categorical(logits=csmf.log()[domain, stratum])
        cause = pyro.sample("cause", by_csmf, obs=known_cause.clamp(min=0), obs_mask=known_cause >= 0)  # type: ignore[arg-type]
        sticks = stick_logit[cause, domain]
        if spec.weight_effects:
            sticks = sticks + einsum("isp,ip->is", weight_effect[cause], covariates)
        klass = pyro.sample("class", dist.Categorical(logits=log_class_weights(sticks, class_used[cause])))

        logit = profile_logit[cause, klass]
        if spec.symptom_effects != "none":
            logit = logit + einsum("ijp,ip->ij", covariate_effect[cause], covariates)
        if spec.reporting_offsets:
            logit = logit + reporting_offset[domain]
        if spec.dependence is None:
            answers = _answer("answers", logit, answers)
        else:
            answers = answers.clone()
            for symptom in spec.dependence.order:
                shift = _parent_answers(spec.dependence, symptom, answers) @ dependence_effect[symptom]
                own = slice(symptom, symptom + 1)
                answers[:, own] = _answer(f"answer_{symptom}", logit[:, own] + shift[:, None], answers[:, own])
    return observations._replace(answers=answers, cause=cause)


def _answer(
    name: str, logit: Float[Tensor, "death symptom"], signed: Int8[Tensor, "death symptom"]
) -> Int8[Tensor, "death symptom"]:
    """Observe the answers that are not missing."""
    asked = signed != 0
    yes = pyro.sample(name, dist.Bernoulli(logits=logit).mask(asked).to_event(1), obs=(signed > 0).to(logit.dtype))
    return (2 * yes.to(torch.int8) - 1) * asked


def _parent_answers(
    dependence: Dependence, symptom: int, answers: Int8[Tensor, "death symptom"]
) -> Float[Tensor, "death slot"]:
    parents = dependence.parents[symptom]
    slots = torch.arange(len(parents), device=parents.device)
    return Dependence(slots, dependence.used[symptom], dependence.centre[parents], ()).features(answers[:, parents])


def _replacement(name: str, prior: dist.TorchDistribution, new: dist.TorchDistribution) -> dist.TorchDistribution:
    """A distribution over single numbers is repeated over the axes that the prior treats as one event."""
    if not isinstance(new, dist.torch_distribution.TorchDistributionMixin):
        raise InputError(f"The prior of {name} must be a distribution from pyro.distributions, not {new!r}.")
    if prior.event_dim and not new.event_dim and isinstance(prior, dist.Independent):
        new = new.expand(torch.broadcast_shapes(new.batch_shape, prior.event_shape)).to_event(prior.event_dim)
    if new.event_shape != prior.event_shape:
        shapes = tuple(prior.event_shape), tuple(new.event_shape)
        raise InputError(f"The prior of {name} needs the event shape {shapes[0]}, not {shapes[1]}.")
    return new
