"""Each death's cause (Y) and class (Z), and the CSMFs (pi)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.updates.class_weights import death_sticks
from ppl_doubletree.model.answers import shared_weights
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.sampling.compiled import each_of
from ppl_doubletree.sampling.gibbs.effects import answer_scores
from ppl_doubletree.sampling.gibbs.state import Chains, Rows
from ppl_doubletree.sampling.gibbs.variates import categorical, dirichlet, overrelaxed_dirichlet

CSMF_REPEATS = 3
# Three factors, each no less than exp() of this, multiply to a normal number. Subnormal ones are very slow.
_LOWEST_LOG = {torch.float64: -200.0, torch.float32: -28.0}

ByCandidate = Float[Tensor, "chain block candidate klass death"]
ByClass = Float[Tensor, "chain block klass death"]
ByDeath = Int[Tensor, "chain block death"]
Counts = Float[Tensor, "chain domain stratum cause"]
CsmfMove = Callable[[Chains, Mapping[str, Tensor]], Chains]


def log_likelihoods(spec: Spec, chains: Chains, chunks: Sequence[Chunk]) -> list[ByCandidate]:
    """log p(X | Y, Z), with any likelihood terms, for every class whether it is in use or not."""
    weights, found = shared_weights(chains.profile_logit), []
    for chunk in chunks:
        if spec.has_symptom_effects:
            scores = answer_scores(spec, chains, chunk)
        else:
            scores = block_product(chunk.pick(weights), chunk.design().mT).contiguous()
        if spec.likelihoods:
            table = likelihood_scores(spec, chains.sites, Rows.of([chunk])).unflatten(1, chunk.rows.shape[1:])
            scores += table.permute(0, 1, 3, 4, 2).take_along_dim(chunk.candidates[None, ..., None, None], dim=2)
        if spec.allowed is not None and not chunk.labelled:
            scores += chunk.log_allowed(spec)
        found.append(scores)
    return found


def likelihood_scores(
    spec: Spec, sites: Mapping[str, Tensor], deaths: Rows
) -> Float[Tensor, "chain death cause klass"]:
    """The likelihood terms in each chain."""
    values = {name: sites[name] for name in spec.likelihood_axes}
    if len(deaths.answers) > 1:
        return each_of(spec.likelihood_scores, values, deaths)
    return each_of(partial(spec.likelihood_scores, deaths=Rows._make(part[0] for part in deaths)), values)


def ratios(scores: ByCandidate, class_used: Bool[Tensor, "chain block candidate klass #death"]) -> ByCandidate:
    """p(X | Y, Z) over each death's largest. Every draw of Y and Z reads it, and never picks what it gives zero."""
    lowest, scores = _LOWEST_LOG[scores.dtype], scores + class_used.to(scores.dtype).log()
    found = scores.sub_(scores.amax((2, 3), keepdim=True)).clamp_(min=lowest).exp_()
    return torch.threshold_(found, 1.01 * math.exp(lowest), 0.0)


def draw_causes(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], likelihood: Sequence[ByCandidate], move: CsmfMove | None
) -> tuple[Chains, list[ByDeath], Counts]:
    """Draw Y with Z summed out and then pi, several times over, since the pair is cheap and mixes slowly.

    `move` is the step of a changed prior on the CSMFs. Also returns each death's cause, and their counts.
    """
    known = torch.zeros_like(chains.csmf, memory_format=torch.contiguous_format)
    causes, by_cause = [chunk.candidates[:, :1].expand(len(known), *chunk.rows.shape[1:]) for chunk in chunks], {}
    for place, chunk in enumerate(chunks):
        if chunk.labelled:
            cell = chunk.population * spec.n_causes + causes[place]
            tally(known.flatten(1), cell, chunk.weight * spec.from_csmf(chunk))
        else:
            by_cause[place] = (likelihood[place] * _weights_by_candidate(spec, chains, chunk)).sum(3)
    for repeat in range(CSMF_REPEATS if by_cause else 1):
        counts = known.clone()
        table = chains.csmf.clamp(min=math.exp(_LOWEST_LOG[spec.dtype])).flatten(1, 2).mT[:, :, None]
        for place, given_cause in by_cause.items():
            chunk = chunks[place]
            causes[place] = categorical(chunk.look_up(table)[:, :, :, 0] * given_cause)[:, :, 0]
            tally(counts.flatten(1), chunk.population * spec.n_causes + causes[place], chunk.weight)
        if move and (not repeat or "csmf" in chains.priors):
            chains = move(chains, {"cause_counts": counts})
        # The first draw is a plain one, since an overrelaxed step is refused from far out in a tail.
        chains = draw_csmf(spec, chains, counts, overrelax=repeat > 0)
    return chains, causes, counts


def draw_csmf(spec: Spec, chains: Chains, counts: Counts, overrelax: bool = False) -> Chains:
    """One that is not Dirichlet is left to its block."""
    if "csmf" in chains.priors:
        return chains
    total = counts + chains.priors.get("csmf_prior", spec.csmf_prior)
    return chains._replace(csmf=overrelaxed_dirichlet(total, chains.csmf) if overrelax else dirichlet(total))


def under_cause(chunks: Sequence[Chunk], tables: Sequence[ByCandidate], causes: Sequence[ByDeath]) -> list[ByClass]:
    """Each death's entries for the classes of its own cause."""
    return [
        (table if chunk.labelled else table.take_along_dim(cause[:, :, None, None], dim=2))[:, :, 0]
        for chunk, table, cause in zip(chunks, tables, causes, strict=True)
    ]


def class_weights_given(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], causes: Sequence[ByDeath]
) -> list[ByClass]:
    """lambda for each death, under its own cause."""
    if spec.weight_effects:
        logit, found = chains.stick_logit(spec), []
        chain = torch.arange(len(logit), device=spec.device)[:, None, None]
        for chunk, cause in zip(chunks, causes, strict=True):
            shift = (chains.weight_effect[chain, cause] * chunk.covariates[..., None, : spec.n_terms]).sum(-1)
            found.append(_weights(logit[chain, chunk.domain, cause] + shift, chains.class_used[chain, cause]).mT)
        return found
    table = _weights(chains.stick_logit(spec), chains.class_used[:, None]).flatten(1, 2).mT[:, None]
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
        return chunk.look_up(_weights(logit, chains.class_used[:, None]).permute(0, 2, 3, 1))
    logit = death_sticks(chunk, chunk.covariates, logit, chains.weight_effect)
    return _weights(logit.mT, chains.class_used[:, None, :, None]).mT


def _weights(logit: Float[Tensor, "*batch stick"], class_used: Tensor) -> Float[Tensor, "*batch klass"]:
    return log_class_weights(logit, class_used).clamp_(min=_LOWEST_LOG[logit.dtype]).exp_()
