"""One iteration of every chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.speed.arrange import merged
from ppl_doubletree.model.changes import CLASS_WEIGHTS, CSMFS, LIKELIHOODS, PROFILES
from ppl_doubletree.model.spec import WEIGHT, Spec
from ppl_doubletree.sampling.gibbs import class_counts, class_weights, deaths, effects, profiles, variances
from ppl_doubletree.sampling.gibbs.changed import Mover, named
from ppl_doubletree.sampling.gibbs.gaussians import JointQuadratic
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains, Rows, in_rows
from ppl_doubletree.sampling.gibbs.variates import categorical


@dataclass(frozen=True)
class Kernel:
    """The conditionals for these deaths. With a `variance_prior`, the variances that `spec` learns are sampled too.

    The `movers` take the blocks that have no closed form. Unless it `counts_classes`, each K stays as it is.
    """

    spec: Spec
    chunks: Sequence[Chunk]
    free_nodes: Int[Tensor, "free"]
    variance_prior: Sequence[float] | None = None
    movers: Sequence[Mover] = ()
    counts_classes: bool = False

    @classmethod
    def of(
        cls,
        spec: Spec,
        chunks: Sequence[Chunk],
        variance_prior: Sequence[float] | None = None,
        movers: Sequence[Mover] = (),
    ) -> Kernel:
        if spec.has_symptom_effects:  # these were cut small for CAVI's logits of each death under every cause
            single = [chunk for chunk in chunks if not (chunk.labelled or chunk.uniform)]
            chunks = [*(chunk for chunk in chunks if chunk.labelled or chunk.uniform), *merged(spec, single)]
        chunks = [
            chunk._replace(domain=_narrow(chunk.domain), population=_narrow(chunk.population)) for chunk in chunks
        ]
        counts_classes = spec.class_count_prior is not None and spec.n_classes > 1
        return cls(spec, chunks, spec.slab_free.nonzero()[:, 0], variance_prior, movers, counts_classes)

    def labelled_only(self) -> Kernel:
        return replace(self, chunks=[chunk for chunk in self.chunks if chunk.labelled])

    @cached_property
    def changed(self) -> set[str]:
        """The parts of the model that have a mover."""
        return {part for mover in self.movers for part in mover.block.parts}

    @cached_property
    def held(self) -> set[str]:
        """The sites that a mover sets, and that have no closed form."""
        return {name for mover in self.movers for name in mover.held}

    @cached_property
    def splits_classes(self) -> bool:
        """Whether K also moves by splits and merges, which need Gaussian profiles and deaths that share logits."""
        plain = not (self.spec.has_symptom_effects or self.spec.weight_effects or self.spec.likelihoods)
        return self.counts_classes and plain and "profile_logit" not in self.held and bool(self.chunks)

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of(self.chunks)

    def step(self, chains: Chains) -> Chains:
        """Draw everything once. The deaths' step comes first, because the swap leaves their classes out of date."""
        spec, chunks = self.spec, self.chunks
        scores = deaths.log_likelihoods(spec, chains, chunks)
        chains, assigned, counts = self._assign(chains, self._ratios(chains, scores), scores)
        if self.splits_classes:
            chains, assigned = class_counts.split_or_merge(spec, chains, self._rows, assigned)
        answers = (effects if spec.has_symptom_effects else profiles).evidence(spec, chains, chunks, assigned)
        movers = [mover for mover in self.movers if mover.takes_turn()]
        stale = self.splits_classes or any(mover.reads_answers for mover in movers)
        earlier = None if stale else answers.leaves(effects.coefficients(chains)[:, None, None])
        chains = self._given_classes(chains, assigned, counts, movers, answers)
        chains = profiles.draw_profiles(
            spec, chains, answers.leaves(effects.coefficients(chains)[:, None, None]), earlier
        )
        if self.variance_prior:
            chains = variances.draw_answer_variances(spec, chains, self.variance_prior)
        # The swap takes the prior and the likelihood to treat a cause's last two classes as the built-in ones do.
        symmetric = not self.changed & {PROFILES, CLASS_WEIGHTS, LIKELIHOODS} and spec.class_count_prior is None
        return profiles.swap_classes(spec, chains) if spec.n_classes > 1 and symmetric else chains

    def follow(self, inner: Chains, outer: Chains, steps: int) -> Chains:
        """The cut's inner chain: the CSMFs and class weights, given all else of the `outer` chains.

        It goes on from where it stood under the last such draw. Its movers must be those of the second stage.
        """
        spec, renumbered = self.spec, inner.swapped ^ outer.swapped
        if spec.class_count_prior is None:
            inner = profiles.turn_last_sticks(spec, inner, renumbered)
        else:  # where the classes are others, the labelled deaths' weights are the better start
            anew = (renumbered | (inner.class_count != outer.class_count))[:, None] & (
                "stick_increment" not in self.held
            )
            increments = torch.where(anew[..., None], outer.stick_increment, inner.stick_increment)
            inner = inner._replace(slab=torch.where(anew, outer.slab, inner.slab), stick_increment=increments)
        effect_variance = outer.effect_variance.clone()
        effect_variance[:, WEIGHT] = inner.effect_variance[:, WEIGHT]
        given = ("profile_logit", "shared_effect", "tree_effect", "profile_variance", "class_count", "swapped", "sites")
        inner = inner._replace(effect_variance=effect_variance, **{name: getattr(outer, name) for name in given})
        likelihood = self._ratios(inner, deaths.log_likelihoods(spec, inner, self.chunks))
        for _ in range(steps):
            inner = self._given_classes(*self._assign(inner, likelihood), self.movers)
        return inner

    def _ratios(self, chains: Chains, scores: list[deaths.ByCandidate]) -> list[deaths.ByCandidate]:
        used = chains.class_used[..., None]
        return [deaths.ratios(score, chunk.pick(used)) for chunk, score in zip(self.chunks, scores, strict=True)]

    def _assign(
        self, chains: Chains, likelihood: list[deaths.ByCandidate], scores: list[deaths.ByCandidate] | None = None
    ) -> tuple[Chains, list[Assigned], deaths.Counts]:
        """Y and pi; then what is drawn with Z summed out, which includes K if there are `scores`; then Z."""
        spec, chunks = self.spec, self.chunks
        move = next((mover.step for mover in self.movers if mover.block.parts == {CSMFS}), None)
        chains, causes, counts = deaths.draw_causes(spec, chains, chunks, likelihood, move)
        if spec.n_classes == 1:
            return chains, [Assigned(cause, torch.zeros_like(cause)) for cause in causes], counts
        if self.counts_classes and scores is not None:
            scores = deaths.under_cause(chunks, scores, causes)
            chains, by_class = class_counts.draw_counts(spec, chains, chunks, causes, scores)
        else:
            by_class = deaths.under_cause(chunks, likelihood, causes)
        chains, weights = class_weights.jump_leaves(spec, chains, chunks, causes, by_class)
        classes = (categorical(ratios * weight)[:, :, 0] for ratios, weight in zip(by_class, weights, strict=True))
        return chains, list(map(Assigned, causes, classes)), counts

    def _given_classes(
        self,
        chains: Chains,
        assigned: list[Assigned],
        counts: deaths.Counts,
        movers: Sequence[Mover],
        answers: JointQuadratic | None = None,
    ) -> Chains:
        """The effects, the movers, and the class weights. Any `answers` leave the profiles to be drawn next."""
        spec = self.spec
        sticks = class_weights.evidence(spec, chains, self.chunks, assigned) if spec.n_classes > 1 else None
        if sticks and spec.weight_effects and "weight_effect" not in self.held:
            chains = class_weights.draw_weight_effects(spec, chains, sticks)
        if answers and spec.has_symptom_effects:
            chains = effects.draw_effects(spec, chains, answers, self.held)
        for mover in (mover for mover in movers if mover.block.parts != {CSMFS}):
            parts, evidence = mover.block.parts, {"cause_counts": counts}
            if sticks and mover.reads_sticks:
                evidence |= named("sticks", sticks)
            if answers and mover.reads_answers:
                evidence |= named("answers", answers)
            if LIKELIHOODS in parts:
                cell = in_rows([cause * spec.n_classes + klass for cause, klass in assigned])
                evidence |= named("rows", self._rows) | {"cell": cell}
            chains = mover.step(chains, evidence)
            if CSMFS in parts:
                chains = deaths.draw_csmf(spec, chains, counts)
        if sticks:
            chains = class_weights.draw_class_weights(spec, chains, sticks, self.free_nodes)
        else:  # nothing depends on the indicators, so they follow their prior
            chains = chains._replace(slab=class_weights.prior_indicators(spec, chains))
        return variances.draw_weight_variances(spec, chains, self.variance_prior) if self.variance_prior else chains


def _narrow(cell: Int[Tensor, "data block death"]) -> Int[Tensor, "data block #death"]:
    """Where a block's deaths share a cell, as those of one target do, its tables broadcast with no look-up."""
    return cell[..., :1] if bool((cell == cell[..., :1]).all()) else cell
