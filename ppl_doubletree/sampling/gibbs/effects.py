"""The profiles together with the effects on the symptoms: for each symptom, one Gaussian over all its coefficients.

Every answer then has a logit of its own, and needs its own Pólya-Gamma draw.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.model.spec import COVARIATE_TREE, Spec, marks
from ppl_doubletree.model.terms import SymptomCovariates, n_features, terms_of
from ppl_doubletree.sampling.gibbs.gaussians import draw_dense, leaf_precision
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains
from ppl_doubletree.sampling.gibbs.variates import logit_evidence


def coefficients_per_symptom(spec: Spec) -> int:
    on_tree = spec.sizes["cause_edge"] * spec.n_terms * (spec.symptom_effects == "tree")
    return spec.n_causes * spec.n_classes + on_tree + n_features(spec)


def death_logits(
    spec: Spec, chains: Chains, chunk: Chunk
) -> Float[Tensor, "chain block candidate klass death symptom"]:
    shift = (_shared_features(spec, chunk) * chains.shared_effect[:, None, None]).sum(-1)[:, :, None]
    if spec.symptom_effects == "tree":
        departures = SymptomCovariates(spec).departures(chains.tree_effect).mT
        shift = shift + chunk.covariates[:, :, None, :, : spec.n_terms] @ chunk.pick(departures)
    return chunk.pick(chains.profile_logit)[..., None, :] + shift[:, :, :, None]


def draw_profiles_and_effects(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], assigned: Sequence[Assigned]
) -> Chains:
    """Drawing them together keeps an offset from trading off slowly against the profiles."""
    parts = [chains.profile_logit.flatten(1, 2).mT, chains.tree_effect.transpose(1, 2).flatten(2), chains.shared_effect]
    before = torch.cat(parts, dim=-1)
    precision = _prior_precision(spec, chains)[:, None].repeat(1, spec.n_symptoms, 1, 1)
    linear = torch.zeros_like(before)
    for chunk, drawn in zip(chunks, assigned, strict=True):
        design = _design(spec, chunk, drawn)
        signed = (chunk.answers * chunk.weight[..., None]).flatten(1, 2).mT.expand(design.shape[:3])
        evidence = logit_evidence(signed, signed.abs(), (before[:, :, None] @ design.mT)[:, :, 0])
        precision += design.mT @ (design * evidence.precision[..., None])
        linear += (evidence.linear[:, :, None] @ design)[:, :, 0]
    profile, on_tree, shared = draw_dense(precision, linear, before).split([part.shape[-1] for part in parts], dim=-1)
    _, edges, _, terms = chains.tree_effect.shape
    return chains._replace(
        profile_logit=profile.mT.reshape(chains.profile_logit.shape),
        tree_effect=on_tree.unflatten(2, (edges, terms)).transpose(1, 2),
        shared_effect=shared,
    )


def _shared_features(spec: Spec, chunk: Chunk) -> Float[Tensor, "data block death symptom feature"]:
    features = [term.features(chunk) for term in terms_of(spec, on_sticks=False)]
    return torch.cat([part.expand(*chunk.answers.shape, -1) for part in features], dim=-1)


def _design(spec: Spec, chunk: Chunk, assigned: Assigned) -> Float[Tensor, "chain symptom death coefficient"]:
    cause = assigned.cause
    by_cause = [marks(cause * spec.n_classes + assigned.klass, spec.n_causes * spec.n_classes, spec.dtype)]
    if spec.symptom_effects == "tree":
        path = spec.cause_tree.ancestry[cause, 1:, None]
        by_cause.append((path * chunk.covariates[..., None, : spec.n_terms]).flatten(3))
    parts = [*(part[:, :, :, None] for part in by_cause), _shared_features(spec, chunk)]
    shape = (len(cause), spec.n_symptoms, -1, -1)
    return torch.cat([part.flatten(1, 2).transpose(1, 2).expand(shape) for part in parts], dim=-1)


def effect_lengths(spec: Spec, chains: Chains) -> list[tuple[int, Float[Tensor, "coefficient"]]]:
    """For each run of a symptom's effects, the kind of its prior variance and the lengths that multiply it."""
    on_tree = spec.cause_tree.length[1:].repeat_interleave(chains.tree_effect.shape[-1])
    return [(COVARIATE_TREE, on_tree), *((term.kind, term.lengths()) for term in terms_of(spec, on_sticks=False))]


def _prior_precision(spec: Spec, chains: Chains) -> Float[Tensor, "chain coefficient coefficient"]:
    same_class = torch.eye(spec.n_classes, dtype=spec.dtype, device=spec.device)[None]
    profiles = torch.kron(leaf_precision(spec.cause_tree, chains.profile_variance).contiguous(), same_class)
    variances = [chains.effect_variance[:, kind, None] * lengths for kind, lengths in effect_lengths(spec, chains)]
    precision = torch.cat([torch.zeros_like(profiles[:, 0]), 1 / torch.cat(variances, dim=1)], dim=1).diag_embed()
    precision[:, : profiles.shape[1], : profiles.shape[1]] = profiles
    return precision
