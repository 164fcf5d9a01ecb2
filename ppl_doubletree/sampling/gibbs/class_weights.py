"""The class weights: the indicators (s) with their increments and rates integrated out, then the increments (alpha)."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.model.diffusion import Moments, Quadratic, path_sum
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import WEIGHT, Spec
from ppl_doubletree.model.sticks import stick_signs
from ppl_doubletree.sampling.gibbs.deaths import ByClass, ByDeath, class_weights_given, tally
from ppl_doubletree.sampling.gibbs.gaussians import JointQuadratic, around, draw_dense, draw_increments, log_marginal
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains
from ppl_doubletree.sampling.gibbs.variates import categorical, dirichlet, logit_evidence, normal, uniform

_BLOCK = 4  # indicators that are drawn together, from all of their patterns
_NODES_PER_BLOCK, _MOST_BLOCKS = 8, 8


def jump_leaves(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], causes: Sequence[ByDeath], likelihood: Sequence[ByClass]
) -> tuple[Chains, list[ByClass]]:
    """A Metropolis move, with Z summed out, that proposes each leaf's indicator and increments from their prior.

    Given Z, a class that has emptied in a domain is slow to fill again. Also returns each death's class weights.
    """
    leaves, slab, (mean, variance) = spec.domain_tree.leaves, prior_indicators(spec, chains), chains.stick_prior(spec)
    increment = mean + normal(chains.stick_increment) * variance.sqrt()

    def moved(where: Bool[Tensor, "chain domain cause"]) -> Chains:
        nodes = torch.zeros_like(slab, dtype=torch.bool).index_copy_(1, leaves, where)
        return chains._replace(
            slab=torch.where(nodes, slab, chains.slab),
            stick_increment=torch.where(nodes[..., None], increment, chains.stick_increment),
        )

    log_ratio = torch.zeros_like(slab[:, leaves])
    before, after = (class_weights_given(spec, state, chunks, causes) for state in (chains, moved(log_ratio == 0)))
    for chunk, cause, ratios, old, new in zip(chunks, causes, likelihood, before, after, strict=True):
        gain = (ratios * new).sum(2).div_((ratios * old).sum(2)).log_()
        tally(log_ratio.flatten(1), chunk.domain * spec.n_causes + cause, gain.mul_(chunk.weight))
    chains = moved(uniform(log_ratio).log_() <= log_ratio)
    return chains, class_weights_given(spec, chains, chunks, causes)


def evidence(spec: Spec, chains: Chains, chunks: Sequence[Chunk], assigned: Sequence[Assigned]) -> JointQuadratic:
    """What the deaths' classes say of the stick logits, and of the covariates' effects on them."""
    signs = stick_signs(spec.n_classes, chains.csmf) * chains.class_used[:, :, None, 1:]
    if spec.weight_effects:
        return _with_covariates(spec, chains, chunks, assigned, signs)
    counts = chains.csmf.new_zeros(len(chains.csmf), spec.n_domains, spec.n_causes, spec.n_classes, 1)
    for chunk, (cause, klass) in zip(chunks, assigned, strict=True):
        tally(counts.flatten(1), (chunk.domain * spec.n_causes + cause) * spec.n_classes + klass, chunk.weight)
    signed = counts * signs[:, None]
    leaves = logit_evidence(signed.sum(3), signed.abs().sum(3), chains.stick_logit(spec))
    return JointQuadratic.without_effects(leaves, chains.weight_effect)


def draw_weight_effects(spec: Spec, chains: Chains, said: JointQuadratic) -> Chains:
    """Given the domains' stick logits."""
    prior = 1 / chains.effect_variance[:, WEIGHT, None, None, None].expand_as(chains.weight_effect)
    linear = said.effect_linear - (said.cross * chains.stick_logit(spec)[..., None]).sum(1)
    return chains._replace(weight_effect=draw_dense(said.gram + prior.diag_embed(), linear, chains.weight_effect))


def draw_class_weights(spec: Spec, chains: Chains, said: JointQuadratic, free: Int[Tensor, "free"]) -> Chains:
    """`free` lists the nodes whose indicators are unknown."""
    leaves = said.leaves(chains.weight_effect[:, None])
    chains = draw_indicators(spec, chains, leaves, free)
    return chains._replace(stick_increment=draw_sticks(spec, chains.stick_prior(spec), chains.slab, leaves))


def draw_sticks(
    spec: Spec, prior: Moments, slab: Float[Tensor, "chain node cause"], leaves: Quadratic
) -> Float[Tensor, "chain node cause stick"]:
    """One that is switched off is left at its prior mean, since nothing reads it."""
    tree, (mean, variance) = spec.domain_tree, (part * slab[..., None] for part in prior)
    return prior.mean + draw_increments(tree, variance, around(path_sum(tree, mean), leaves))


def draw_indicators(spec: Spec, chains: Chains, evidence: Quadratic, free: Int[Tensor, "free"]) -> Chains:
    """Draw random blocks of indicators. Within a block, one step can move a slab from a node to its relatives."""
    if not len(free):
        return chains
    tree, slab, size = spec.domain_tree, chains.slab, min(_BLOCK, len(free))
    places = torch.arange(size, device=spec.device)
    bits = ((torch.arange(2**size, device=spec.device) >> places[:, None]) & 1).to(spec.dtype)
    # The axes are (chain, node or leaf, stick, pattern, cause).
    mean, variance, *leaves = (part.mT[:, :, :, None] for part in (*chains.stick_prior(spec), *evidence))
    log_odds = chains.priors.get("slab_log_odds")
    order = free[from_seed(torch.randperm, len(free), device=spec.device)]
    for block in order.split(size)[: min(-(-len(free) // _NODES_PER_BLOCK), _MOST_BLOCKS)]:
        patterns = slab[:, :, None].repeat(1, 1, 2**size, 1)
        patterns[:, block] = bits[:, :, None]
        prior = Moments(path_sum(tree, mean * patterns[:, :, None]), variance * patterns[:, :, None])
        log_weight = log_marginal(tree, prior, Quadratic(*leaves)).sum(1)
        if log_odds is None:
            log_weight += _rate_posterior(spec, patterns).lgamma().sum((1, 4))
        else:
            log_weight += logsigmoid((2 * bits[:, :, None] - 1) * log_odds[:, block, None]).sum(1)
        chosen = categorical(log_weight.softmax(1))
        slab = patterns.gather(2, chosen[:, None].expand(-1, len(tree.length), -1, -1))[:, :, 0]
    return chains._replace(slab=slab)


def draw_slab_rates(spec: Spec, slab: Float[Tensor, "draw node cause"]) -> Float[Tensor, "draw level cause"]:
    """rho, which the chains leave integrated out."""
    return dirichlet(_rate_posterior(spec, slab[:, :, None])[:, :, 0])[..., 0]


def prior_indicators(spec: Spec, chains: Chains) -> Float[Tensor, "chain node cause"]:
    """The rates given these indicators, and then new indicators given the rates alone."""
    slab, log_odds = chains.slab, chains.priors.get("slab_log_odds")
    rate = draw_slab_rates(spec, slab)[:, spec.domain_tree.level] if log_odds is None else log_odds.sigmoid()
    return torch.where(spec.slab_free[:, None], (uniform(rate) <= rate).to(spec.dtype), slab)


def _rate_posterior(
    spec: Spec, slab: Float[Tensor, "chain node pattern cause"]
) -> Float[Tensor, "chain level pattern cause 2"]:
    """The Beta parameters of each level's rate. Their sum is the same for every pattern."""
    members = spec.domain_tree.in_level.T * spec.slab_free
    on = (members @ slab.flatten(2)).unflatten(2, slab.shape[2:])
    return torch.stack([on, members.sum(1)[:, None, None] - on], dim=-1) + spec.slab_prior[:, None, None]


def _with_covariates(
    spec: Spec,
    chains: Chains,
    chunks: Sequence[Chunk],
    assigned: Sequence[Assigned],
    signs: Float[Tensor, "chain cause klass stick"],
) -> JointQuadratic:
    """With covariates, each death has its own stick logits."""
    logit, effect = chains.stick_logit(spec), chains.weight_effect
    chain, width = torch.arange(len(logit), device=spec.device)[:, None, None], spec.n_terms + 1
    # By domain, cause and stick: the sums of omega x x' and of kappa x, where x is a 1 and then the covariates.
    sums = logit.new_zeros(*logit.shape, width, width + 1)
    for chunk, (cause, klass) in zip(chunks, assigned, strict=True):
        covariates = chunk.covariates[..., None, : spec.n_terms]
        signed = signs[chain, cause, klass] * chunk.weight[..., None]
        death_logit = logit[chain, chunk.domain, cause] + (effect[chain, cause] * covariates).sum(-1)
        omega, kappa = logit_evidence(signed, signed.abs(), death_logit)
        design = torch.cat([torch.ones_like(covariates[..., :1]), covariates], dim=-1)
        terms = design[..., None] * torch.cat([design * omega[..., None], kappa[..., None]], dim=-1)[..., None, :]
        sums.index_put_((chain, chunk.domain, cause), terms, accumulate=True)
    on_effects = sums[..., 1:, :].sum(1)
    return JointQuadratic(
        sums[..., 0, 0], sums[..., 0, -1], sums[..., 1:, 0], on_effects[..., 1:-1], on_effects[..., -1]
    )
