"""One iteration of every chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.model.spec import WEIGHT, Spec
from ppl_doubletree.sampling.gibbs import class_weights, deaths, effects, profiles, variances
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains
from ppl_doubletree.sampling.gibbs.variates import categorical


@dataclass(frozen=True)
class Kernel:
    """The conditionals for these deaths. With a `variance_prior`, the variances that `spec` learns are sampled too."""

    spec: Spec
    chunks: Sequence[Chunk]
    free_nodes: Int[Tensor, "free"]
    variance_prior: Sequence[float] | None = None

    @classmethod
    def of(cls, spec: Spec, chunks: Sequence[Chunk], variance_prior: Sequence[float] | None = None) -> Kernel:
        chunks = [
            chunk._replace(domain=_narrow(chunk.domain), population=_narrow(chunk.population)) for chunk in chunks
        ]
        return cls(spec, chunks, spec.slab_free.nonzero()[:, 0], variance_prior)

    def labelled_only(self) -> Kernel:
        return replace(self, chunks=[chunk for chunk in self.chunks if chunk.labelled])

    def step(self, chains: Chains) -> Chains:
        """Draw everything once. The deaths' step comes first, because the swap leaves their classes out of date."""
        spec = self.spec
        chains, assigned = self._given_profiles(chains, deaths.likelihoods(spec, chains, self.chunks))
        draw = effects.draw_profiles_and_effects if spec.has_symptom_effects else profiles.draw_profiles
        chains = draw(spec, chains, self.chunks, assigned)
        if self.variance_prior:
            chains = variances.draw_answer_variances(spec, chains, self.variance_prior)
        return profiles.swap_classes(spec, chains) if spec.n_classes > 1 else chains

    def follow(self, inner: Chains, outer: Chains, steps: int) -> Chains:
        """The cut's inner chain: all else, given the `outer` chains' profiles and effects on symptoms.

        It goes on from where it stood under the last such draw.
        """
        inner = profiles.turn_last_sticks(self.spec, inner, inner.swapped ^ outer.swapped)
        effect_variance = outer.effect_variance.clone()
        effect_variance[:, WEIGHT] = inner.effect_variance[:, WEIGHT]
        given = ("profile_logit", "shared_effect", "tree_effect", "profile_variance")
        inner = inner._replace(effect_variance=effect_variance, **{name: getattr(outer, name) for name in given})
        likelihood = deaths.likelihoods(self.spec, inner, self.chunks)
        for _ in range(steps):
            inner = self._given_profiles(inner, likelihood)[0]
        return inner

    def _given_profiles(self, chains: Chains, likelihood: list[deaths.ByCandidate]) -> tuple[Chains, list[Assigned]]:
        spec, chunks = self.spec, self.chunks
        chains, causes, by_class = deaths.draw_causes(spec, chains, chunks, likelihood)
        if spec.n_classes == 1:
            assigned = [Assigned(cause, torch.zeros_like(cause)) for cause in causes]
        else:
            chains, weights = class_weights.jump_leaves(spec, chains, chunks, causes, by_class)
            classes = (categorical(ratios * weight)[:, :, 0] for ratios, weight in zip(by_class, weights, strict=True))
            assigned = list(map(Assigned, causes, classes))
        chains = class_weights.draw_class_weights(spec, chains, chunks, assigned, self.free_nodes)
        if self.variance_prior:
            chains = variances.draw_weight_variances(spec, chains, self.variance_prior)
        return chains, assigned


def _narrow(cell: Int[Tensor, "data block death"]) -> Int[Tensor, "data block #death"]:
    """Where a block's deaths share a cell, as those of one target do, its tables broadcast with no look-up."""
    return cell[..., :1] if bool((cell == cell[..., :1]).all()) else cell
