"""Each death's cause (Y) and class (Z), and the CSMFs (pi)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.updates.class_weights import death_sticks
from ppl_doubletree.model.answers import each_answer, shared_weights
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.sampling.gibbs.effects import death_logits
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.sampling.gibbs.variates import categorical, dirichlet, overrelaxed_dirichlet

CSMF_REPEATS = 3
# Three factors, each no less than exp() of this, multiply to a normal number. Subnormal ones are very slow.
_LOWEST_LOG = {torch.float64: -200.0, torch.float32: -28.0}

ByCandidate = Float[Tensor, "chain block candidate klass death"]
ByClass = Float[Tensor, "chain block klass death"]
ByDeath = Int[Tensor, "chain block death"]


def likelihoods(spec: Spec, chains: Chains, chunks: Sequence[Chunk]) -> list[ByCandidate]:
    """p(X | Y, Z) over each death's largest. Every draw of Y and Z reads it, and never picks what it gives zero."""
    weights, lowest, found = shared_weights(chains.profile_logit), _LOWEST_LOG[spec.dtype], []
    for chunk in chunks:
        if spec.has_symptom_effects:
            signs = chunk.answers[:, :, None, None].to(spec.dtype)
            scores = each_answer(death_logits(spec, chains, chunk), signs).sum(-1)
        else:
            scores = block_product(chunk.pick(weights), chunk.design().mT).contiguous()
        scores += chunk.pick(spec.class_used.to(spec.dtype).log()[None, ..., None])  # -inf where it cannot be
        if spec.allowed is not None and not chunk.labelled:
            scores += chunk.log_allowed(spec)
        ratios = scores.sub_(scores.amax((2, 3), keepdim=True)).clamp_(min=lowest).exp_()
        found.append(torch.threshold_(ratios, 1.01 * math.exp(lowest), 0.0))
    return found


def draw_causes(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], likelihood: Sequence[ByCandidate]
) -> tuple[Chains, list[ByDeath], list[ByClass]]:
    """Draw Y with Z summed out and then pi, several times over, since the pair is cheap and mixes slowly.

    Also returns each death's cause, and its likelihood under that cause's classes.
    """
    csmf, known = chains.csmf, spec.csmf_prior.expand_as(chains.csmf).flatten(1).clone()
    causes, by_cause = [chunk.candidates[:, :1].expand(len(csmf), *chunk.rows.shape[1:]) for chunk in chunks], {}
    for place, chunk in enumerate(chunks):
        if chunk.labelled:
            tally(known, chunk.population * spec.n_causes + causes[place], chunk.weight * spec.from_csmf(chunk))
        else:
            by_cause[place] = (likelihood[place] * _weights_by_candidate(spec, chains, chunk)).sum(3)
    for repeat in range(CSMF_REPEATS if by_cause else 0):
        counts, table = known.clone(), csmf.clamp(min=math.exp(_LOWEST_LOG[spec.dtype])).flatten(1, 2).mT[:, :, None]
        for place, given_cause in by_cause.items():
            chunk = chunks[place]
            causes[place] = categorical(chunk.look_up(table)[:, :, :, 0] * given_cause)[:, :, 0]
            tally(counts, chunk.population * spec.n_causes + causes[place], chunk.weight)
        # The first draw is a plain one, since an overrelaxed step is refused from far out in a tail.
        csmf = overrelaxed_dirichlet(counts.view_as(csmf), csmf) if repeat else dirichlet(counts.view_as(csmf))
    by_class = [
        (ratios if chunk.labelled else ratios.take_along_dim(cause[:, :, None, None], dim=2))[:, :, 0]
        for chunk, ratios, cause in zip(chunks, likelihood, causes, strict=True)
    ]
    return chains._replace(csmf=csmf if by_cause else dirichlet(known.view_as(csmf))), causes, by_class


def class_weights_given(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], causes: Sequence[ByDeath]
) -> list[ByClass]:
    """lambda for each death, under its own cause."""
    if spec.weight_effects:
        logit, found = chains.stick_logit(spec), []
        chain = torch.arange(len(logit), device=spec.device)[:, None, None]
        for chunk, cause in zip(chunks, causes, strict=True):
            shift = (chains.weight_effect[chain, cause] * chunk.covariates[..., None, : spec.n_terms]).sum(-1)
            found.append(_weights(logit[chain, chunk.domain, cause] + shift, spec.class_used[cause]).mT)
        return found
    table = _weights(chains.stick_logit(spec), spec.class_used).flatten(1, 2).mT[:, None]
    cells = (chunk.domain * spec.n_causes + cause for chunk, cause in zip(chunks, causes, strict=True))
    return [
        table.expand(-1, cell.shape[1], -1, -1).gather(3, cell[:, :, None].expand(-1, -1, spec.n_classes, -1))
        for cell in cells
    ]


def tally(sums: Float[Tensor, "chain cell"], cell: ByDeath, values: Float[Tensor, "#chain block death"]) -> None:
    """Add each death's value to its cell."""
    sums.scatter_add_(1, cell.flatten(1), values.expand_as(cell).flatten(1))


def _weights_by_candidate(spec: Spec, chains: Chains, chunk: Chunk) -> ByCandidate:
    logit = chains.stick_logit(spec)
    if not spec.weight_effects:
        return chunk.look_up(_weights(logit, spec.class_used).permute(0, 2, 3, 1))
    logit = death_sticks(chunk, chunk.covariates, logit, chains.weight_effect)
    return _weights(logit.mT, spec.class_used[:, None]).mT


def _weights(logit: Float[Tensor, "*batch stick"], class_used: Tensor) -> Float[Tensor, "*batch klass"]:
    return log_class_weights(logit, class_used).clamp_(min=_LOWEST_LOG[logit.dtype]).exp_()
