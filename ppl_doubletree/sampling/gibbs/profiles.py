"""The profiles (beta): their Gaussian draw along the cause tree, and the swap of a clade's class labels."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import embedding_bag

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.model.diffusion import Quadratic, path_sum
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.sampling.gibbs.gaussians import JointQuadratic, around, draw_increments, leaf_precision
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains
from ppl_doubletree.sampling.gibbs.variates import FRESH_SHARE, OVERRELAXATION, logit_evidence, uniform


def evidence(spec: Spec, chains: Chains, chunks: Sequence[Chunk], assigned: Sequence[Assigned]) -> JointQuadratic:
    """Without effects, the deaths of a cause and class share each logit, and so one Pólya-Gamma draw."""
    counts = (_answer_counts(spec, chunk, drawn) for chunk, drawn in zip(chunks, assigned, strict=True))
    signed, asked = sum(counts, torch.zeros_like(chains.profile_logit).repeat(1, 1, 1, 2)).chunk(2, dim=-1)
    return JointQuadratic.without_effects(logit_evidence(signed, asked, chains.profile_logit), chains.shared_effect)


def draw_profiles(spec: Spec, chains: Chains, leaves: Quadratic, earlier: Quadratic | None) -> Chains:
    """`earlier` is the evidence given the effects that stood beside the present profiles. With it, their departure
    from its mean is overrelaxed. Without it, as where a move has integrated them out, they are drawn afresh."""
    tree, (mean, variance) = spec.cause_tree, chains.profile_prior(spec)
    left = around(mean, leaves)
    if earlier is None:
        return chains._replace(profile_logit=mean + path_sum(tree, draw_increments(tree, variance, left)))
    left.linear.sub_(around(mean, earlier).linear, alpha=OVERRELAXATION)
    logit = path_sum(tree, draw_increments(tree, variance, left, FRESH_SHARE))
    return chains._replace(profile_logit=logit.add_(chains.profile_logit - mean, alpha=OVERRELAXATION).add_(mean))


def _answer_counts(spec: Spec, chunk: Chunk, assigned: Assigned) -> Float[Tensor, "chain cause klass 2*symptom"]:
    """The sums of [S M] over the deaths of each cause and class."""
    design, count = chunk.design(), len(assigned.klass)
    if chunk.labelled:
        member = assigned.klass[:, :, None, None] == torch.arange(spec.n_classes, device=spec.device)[:, None]
        return chunk.pool(block_product(member * chunk.weight[:, :, None, None], design))
    # Sorting by cell saves a product with a matrix that is nearly all zeros. Padding has cell -1, and is dropped.
    cells, chain = spec.n_causes * spec.n_classes, torch.arange(count, device=spec.device)[:, None, None]
    cell = (chain * cells + assigned.cause * spec.n_classes + assigned.klass).masked_fill_(chunk.rows < 0, -1)
    cell, order = cell.flatten().sort()
    design, starts = design.flatten(0, 2), torch.searchsorted(cell, torch.arange(-1, count * cells, device=spec.device))
    sums = embedding_bag(order % len(design), design, starts, mode="sum")
    return sums[1:].view(count, spec.n_causes, spec.n_classes, -1)


def swap_classes(spec: Spec, chains: Chains) -> Chains:
    """A Metropolis move that swaps the last two classes of every cause below a random node.

    The likelihood and the sticks' prior are unchanged if the last stick turns its sign. The profiles' prior is not,
    since the cause tree ties each class to the class of the same number in other causes.
    """
    tree, logit = spec.cause_tree, chains.profile_logit
    node = from_seed(torch.randint, len(tree.length), (len(logit),), device=spec.device)
    chosen = (tree.ancestry.T[node] > 0) & (spec.class_count > 1)
    place = torch.arange(spec.n_classes, device=spec.device) - spec.class_count[:, None]
    towards = ((place == -2).to(spec.dtype) - (place == -1).to(spec.dtype))[..., None]
    move = (logit * towards).sum(2, keepdim=True) * towards * -chosen[:, :, None, None].to(spec.dtype)
    pull = leaf_precision(tree, chains.profile_variance) @ logit.add(move, alpha=0.5).flatten(2)
    log_ratio = -(pull * move.flatten(2)).sum((1, 2))
    accepted = uniform(log_ratio).log_() <= log_ratio
    swapped = chains._replace(profile_logit=logit + move * accepted[:, None, None, None])
    return turn_last_sticks(spec, swapped, chosen & accepted[:, None])


def turn_last_sticks(spec: Spec, chains: Chains, causes: Bool[Tensor, "chain cause"]) -> Chains:
    """Give these causes' last two classes each other's weights."""
    last = torch.arange(2, spec.n_classes + 1, device=spec.device) == spec.class_count[:, None]
    sign = 1 - 2 * (causes[..., None] & last).to(spec.dtype)
    return chains._replace(
        stick_increment=chains.stick_increment * sign[:, None],
        weight_effect=chains.weight_effect * sign[..., None],
        swapped=chains.swapped ^ causes,
    )
