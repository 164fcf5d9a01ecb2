"""The effects on the symptoms: each symptom's coefficients, with its profiles integrated out along the cause tree.

Deaths that share a block's features, as with offsets or categories, share their logits and their Pólya-Gamma draws.
Otherwise every answer has its own.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.model.answers import shared_weights
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.spec import COVARIATE_TREE, Spec, marks
from ppl_doubletree.model.terms import SymptomCovariates, n_features, term_sites, terms_of
from ppl_doubletree.sampling.gibbs.gaussians import JointQuadratic, around, draw_dense, posterior_leaves
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains
from ppl_doubletree.sampling.gibbs.variates import logit_evidence

Coefficients = Float[Tensor, "chain symptom coefficient"]  # those on the cause tree, and then the shared ones

_PIECES = 8  # to a chunk's elements, so that a piece's several arrays stay in the cache together


def coefficients(chains: Chains) -> Coefficients:
    return torch.cat([chains.tree_effect.transpose(1, 2).flatten(2), chains.shared_effect], dim=-1)


def with_coefficients(chains: Chains, values: Coefficients) -> Chains:
    _, edges, _, terms = chains.tree_effect.shape
    on_tree, shared = values.split([edges * terms, chains.shared_effect.shape[-1]], dim=-1)
    return chains._replace(tree_effect=on_tree.unflatten(2, (edges, terms)).transpose(1, 2), shared_effect=shared)


def placed(spec: Spec, values: Coefficients, sites: Mapping[str, Tensor]) -> Coefficients:
    """The coefficients, with those that are among the `sites` replaced."""
    flat = values.flatten(1)
    for name, places in _places(spec, values).items():
        if name in sites:
            site = sites[name].movedim(0, -1).expand(*places.shape, -1)
            flat = flat.index_copy(1, places.flatten(), site.flatten(0, -2).T)
    return flat.view(values.shape)


def _places(spec: Spec, like: Coefficients) -> dict[str, Int[Tensor, "..."]]:
    """Where each entry of each site stands among a chain's coefficients."""
    numbers = torch.arange(like[0].numel(), device=spec.device).view(like[:1].shape)
    on_tree, shared = numbers.tensor_split([like.shape[-1] - n_features(spec)], dim=-1)
    edges = spec.sizes["cause_edge"]
    on_tree = on_tree.unflatten(2, (edges, on_tree.shape[2] // max(edges, 1))).transpose(1, 2)
    sites = term_sites(spec, shared, on_tree, on_tree)
    return {name: places[0] for name, places in sites.items() if name != "weight_effect"}


def effect_lengths(spec: Spec, chains: Chains) -> list[tuple[int, Float[Tensor, "coefficient"]]]:
    """For each run of a symptom's effects, the kind of its prior variance and the lengths that multiply it."""
    on_tree = spec.cause_tree.length[1:].repeat_interleave(chains.tree_effect.shape[-1])
    return [(COVARIATE_TREE, on_tree), *((term.kind, term.lengths()) for term in terms_of(spec, on_sticks=False))]


def draw_effects(spec: Spec, chains: Chains, said: JointQuadratic, held: Collection[str]) -> Chains:
    """With the profiles integrated out, an offset cannot trade off slowly against them. The `held` sites stay."""
    before, (mean, variance) = coefficients(chains), chains.profile_prior(spec)
    columns = torch.cat([said.cross, around(mean, Quadratic(said.precision, said.linear)).linear[..., None]], dim=-1)
    explained = posterior_leaves(spec.cause_tree, variance[..., None], Quadratic(said.precision[..., None], columns))
    explained[..., -1] += mean
    taken = einsum("bckjd,bckje->bjde", said.cross, explained)
    gram, linear = said.gram - taken[..., :-1], said.effect_linear - taken[..., -1]

    sd = _prior_variances(spec, chains).sqrt()[:, None].expand_as(before)
    zeros = {
        name: before.new_zeros(len(before), *at.shape) for name, at in _places(spec, before).items() if name in held
    }
    free = placed(spec, torch.ones_like(before), zeros)
    fixed, scale = before * (1 - free), sd * free
    precision = gram * scale[..., None] * scale[..., None, :] + torch.ones_like(before).diag_embed()
    white = draw_dense(precision, scale * (linear - (gram @ fixed[..., None])[..., 0]), before / sd)
    return with_coefficients(chains, fixed + scale * white)


def _prior_variances(spec: Spec, chains: Chains) -> Float[Tensor, "chain coefficient"]:
    runs = effect_lengths(spec, chains)
    return torch.cat([chains.effect_variance[:, kind, None] * lengths for kind, lengths in runs], dim=1)


def answer_scores(spec: Spec, chains: Chains, chunk: Chunk) -> Float[Tensor, "chain block candidate klass death"]:
    """log p(X | Y, Z). An answer's is y x - log(1 + exp x), where exp x is a profile's factor times the death's."""
    logit = chunk.pick(chains.profile_logit)
    if chunk.uniform:
        logit = logit + _shifts(spec, chains, _deaths(chunk, slice(1)))
        return block_product(shared_weights(logit), chunk.design().mT).contiguous()
    odds, one, parts = logit.exp()[..., None, :], logit.new_ones(()), []
    step = max(spec.plan.chunk_elements // (_PIECES * logit.numel()), 1)
    for start in range(0, chunk.rows.shape[2], step * _PIECES):
        some = _deaths(chunk, slice(start, start + step * _PIECES))
        shift, yes = _shifts(spec, chains, some), (some.answers > 0).to(spec.dtype)
        factors = shift.exp().mul_(some.answers[:, :, None].abs())[:, :, :, None]
        levels = [torch.addcmul(one, odds, factor).log_().sum(-1) for factor in factors.split(step, dim=4)]
        linear = block_product(logit, yes.mT) + (shift * yes[:, :, None]).sum(-1)[:, :, :, None]
        parts.append(linear - torch.cat(levels, dim=-1))
    return torch.cat(parts, dim=-1)


def _deaths(chunk: Chunk, which: slice) -> Chunk:
    """What the terms read of some deaths in each block."""
    domain = chunk.domain.expand_as(chunk.rows)[:, :, which]
    return chunk._replace(answers=chunk.answers[:, :, which], domain=domain, covariates=chunk.covariates[:, :, which])


def _shifts(spec: Spec, chains: Chains, chunk: Chunk) -> Float[Tensor, "chain block #candidate death symptom"]:
    terms = terms_of(spec, on_sticks=False)
    blocks = chains.shared_effect.split([len(term.lengths()) for term in terms], dim=-1)
    design = torch.cat([term.design(chunk) for term in terms], dim=-1)
    columns = torch.cat([term.to_columns(block) for term, block in zip(terms, blocks, strict=True)], dim=-1)
    shift = (design.flatten(1, 2) @ columns.mT).unflatten(1, design.shape[1:3])[:, :, None]
    if spec.symptom_effects != "tree":
        return shift
    departures = SymptomCovariates(spec).departures(chains.tree_effect).mT
    return shift + chunk.covariates[:, :, None, :, : spec.n_terms] @ chunk.pick(departures)


class _Groups(NamedTuple):
    """Sets of deaths that share every logit. A `cell` is a cause and a class, and the first feature is a 1."""

    cell: Int[Tensor, "chain group"]
    features: Float[Tensor, "data #symptom feature group"]
    signed: Float[Tensor, "#chain symptom group"]
    asked: Float[Tensor, "#chain symptom group"]


def _groups(spec: Spec, chunk: Chunk, assigned: Assigned) -> Iterator[_Groups]:
    def features(deaths: Chunk) -> Tensor:
        parts = [term.features(deaths) for term in terms_of(spec, on_sticks=False)]
        shape = (*parts[0].shape[:3], max(part.shape[3] for part in parts), -1)
        parts = [part.expand(shape) for part in (torch.ones_like(parts[0][..., :1]), *parts)]
        return torch.cat([part.flatten(1, 2).permute(0, 2, 3, 1) for part in parts], dim=2)

    cell = assigned.cause * spec.n_classes + assigned.klass
    if chunk.uniform:
        cells = chunk.candidates[..., None] * spec.n_classes + torch.arange(spec.n_classes, device=spec.device)
        member = (cell[:, :, None, None] == cells[..., None]) * chunk.weight[:, :, None, None]
        counts = block_product(member, chunk.design()).flatten(1, 3).mT.contiguous()
        shared = features(_deaths(chunk, slice(1))).repeat_interleave(cells[0].numel(), dim=-1)
        yield _Groups(cells.flatten().expand(len(cell), -1), shared, *counts.chunk(2, dim=1))
        return
    each = len(cell) * cell.shape[1] * spec.n_symptoms * (n_features(spec) + 2)
    step = max(spec.plan.chunk_elements // each, 1)
    for which in (slice(start, start + step) for start in range(0, cell.shape[2], step)):
        some = _deaths(chunk, which)
        signed = (some.answers * chunk.weight[:, :, which, None]).flatten(1, 2).mT.contiguous()
        yield _Groups(cell[:, :, which].flatten(1), features(some), signed, signed.abs())


def evidence(spec: Spec, chains: Chains, chunks: Sequence[Chunk], assigned: Sequence[Assigned]) -> JointQuadratic:
    """What the answers say of the profiles and of each symptom's coefficients."""
    count, causes, classes, symptoms = chains.profile_logit.shape
    width, terms = n_features(spec) + 1, chains.tree_effect.shape[-1]
    # A cell's logit is `slopes` times the leading features: the 1, and the covariates if their effects differ by cause.
    departures = SymptomCovariates(spec).departures(chains.tree_effect)[:, :, None].expand(-1, -1, classes, -1, -1)
    slopes = torch.cat([chains.profile_logit[..., None], departures], dim=-1).transpose(1, 3).transpose(2, 3).flatten(2)
    # The sums of omega times each feature, and then of kappa: times the leading features by cell, and times all.
    by_cell = slopes.new_zeros(count, symptoms * (width + 1), slopes.shape[2])
    overall = slopes.new_zeros(count, symptoms, width + 1, width - 1)
    for chunk, drawn in zip(chunks, assigned, strict=True):
        for cell, features, signed, asked in _groups(spec, chunk, drawn):
            leading = marks(cell, causes * classes, spec.dtype)[..., None] * features[:, 0, : terms + 1].mT[:, :, None]
            logit = slopes @ leading.flatten(2).mT + (chains.shared_effect[:, :, None] @ features[:, :, 1:])[:, :, 0]
            omega, kappa = logit_evidence(signed.expand_as(logit), asked.expand_as(logit), logit)
            weighted = torch.cat([omega[:, :, None] * features, kappa[:, :, None]], dim=2)
            by_cell += weighted.flatten(1, 2) @ leading.flatten(2)
            overall += weighted @ features[:, :, 1:].mT

    sums = by_cell.view(count, symptoms, width + 1, causes, classes, terms + 1).permute(0, 3, 4, 1, 2, 5)
    path, by_cause = spec.cause_tree.ancestry[:, 1:], sums[..., 1:].sum(2)
    cross = torch.cat([einsum("cu,bckjt->bckjut", path, sums[..., 0, 1:]).flatten(4), sums[..., 1:-1, 0]], dim=-1)
    on_tree = einsum("cu,bcjft->bjfut", path, by_cause).flatten(3)  # for each feature, and for kappa
    pairs = einsum("cuv,bcjst->bjusvt", path[:, :, None] * path[:, None], by_cause[..., 1 : terms + 1, :])
    upper = torch.cat([pairs.flatten(4).flatten(2, 3), on_tree[:, :, 1:-1].mT], dim=-1)
    lower = torch.cat([on_tree[:, :, 1:], overall[:, :, 1:]], dim=-1)
    gram = torch.cat([upper, lower[:, :, :-1]], dim=2)
    return JointQuadratic(sums[..., 0, 0].contiguous(), sums[..., -1, 0].contiguous(), cross, gram, lower[:, :, -1])
