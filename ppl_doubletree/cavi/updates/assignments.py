"""q(Y) and q(Z): one pass over the deaths, which gives their part of the ELBO and all sufficient statistics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import WeightQuadratic, WeightScores
from ppl_doubletree.cavi.updates.dense_effects import DenseAnswerScores, Slopes
from ppl_doubletree.cavi.updates.divergences import expected_log, wide
from ppl_doubletree.cavi.updates.parent_patterns import CellAnswerScores
from ppl_doubletree.cavi.updates.profiles import SharedAnswerScores
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.likelihood import BoundLikelihood
from ppl_doubletree.model.spec import Spec

# Under q(Y) q(Z), the unlabelled deaths' r is the only thing that a sweep remembers of them: one tensor per chunk.
Classes = tuple[Float[Tensor, "batch block 1 klass death"] | None, ...]
AnswerScores = SharedAnswerScores | CellAnswerScores | DenseAnswerScores

# exp() of anything lower gives subnormal numbers, on which a CPU's arithmetic is many times slower.
_LOWEST_LOG = {torch.float64: -300.0, torch.float32: -40.0}


class Assignment(NamedTuple):
    """One chunk's q(Y = c, Z = k), each death's term of the ELBO, and the q(Z) to remember, if any."""

    responsibility: Float[Tensor, "batch block candidate klass death"]
    bound: Float[Tensor, "batch block death"]
    classes: Float[Tensor, "batch block 1 klass death"] | None


class Statistics(NamedTuple):
    """What the deaths contribute to the ELBO and to each update."""

    labelled_bound: Float[Tensor, "batch cause"]
    unlabelled_bound: Float[Tensor, "batch"]
    counts: Float[Tensor, "batch domain stratum cause"]
    sticks: Quadratic | WeightQuadratic
    profiles: Quadratic | EffectQuadratic | Slopes | None
    classes: Classes


def assign_jointly(scores: Float[Tensor, "batch block candidate klass death"]) -> Assignment:
    """The exact q(Y, Z). For a labelled death, which has one candidate, this is Step 1b."""
    responsibility, bound = _normalise(scores, (2, 3))
    return Assignment(responsibility, bound[:, :, 0, 0], None)


def assign_separately(scores: Float[Tensor, "batch block candidate klass death"], classes: Tensor | None) -> Assignment:
    """Steps 1a (e) and 1b (r), from the scores E[log pi] + F.

    The first sweep takes r from the joint factor, since the two steps have local optima.
    """
    if classes is None:
        classes = assign_jointly(scores).responsibility.sum(2, keepdim=True)
    cause_scores = (scores * classes).sum(3, keepdim=True)
    e, log_total = _normalise(cause_scores, (2,))
    entropy = log_total - (e * cause_scores).sum(2, keepdim=True)
    r, bound = _normalise((scores * e).sum(2, keepdim=True), (3,))
    return Assignment(e * r, (bound + entropy)[:, :, 0, 0], r)


def answer_scores(spec: Spec, state: State) -> AnswerScores:
    if spec.dense:
        return DenseAnswerScores(spec, state)
    return CellAnswerScores(spec, state) if spec.has_symptom_effects else SharedAnswerScores(spec, state)


class Scorer:
    """E[log pi] + F_ik^(c,g) for any chunk, at one state."""

    def __init__(self, spec: Spec, state: State) -> None:
        self._spec, self._state = spec, state
        self._answers: AnswerScores | None = None
        self.weights = WeightScores(spec, state)
        log_csmf = expected_log(state.csmf).permute(0, 3, 1, 2)
        self._table = (self.weights.table[..., None] + log_csmf[:, :, None]).flatten(3)
        self._for_labelled = self._table
        if spec.selected is not None:
            log_csmf = log_csmf * ~spec.selected[:, None]
            self._for_labelled = (self.weights.table[..., None] + log_csmf[:, :, None]).flatten(3)

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], Any] | None, Callable[[Tensor], Any] | None]:
        """The scores, and the functions that turn responsibilities into evidence about profiles and about sticks."""
        for_profiles: Callable[[Tensor], Any] | None = None
        scores, for_sticks = chunk.cached_scores, None
        if scores is None:
            self._answers = self._answers or answer_scores(self._spec, self._state)
            scores, for_profiles = self._answers(chunk)
        scores = scores + chunk.look_up(self._for_labelled if chunk.labelled else self._table)
        scores = with_limits(self._spec, chunk, scores)
        if self._spec.weight_effects:
            by_death, for_sticks = self.weights(chunk)
            scores += by_death
        return with_terms(self._spec, chunk, scores), for_profiles, for_sticks


def with_limits(spec: Spec, chunk: Chunk, scores: Tensor) -> Tensor:
    """The scores, less the causes that are ruled out, in place."""
    return scores if spec.allowed is None or chunk.labelled else scores.add_(chunk.log_allowed(spec))


def with_terms(spec: Spec, chunk: Chunk, scores: Tensor) -> Tensor:
    """The scores, plus the likelihood terms', in place. The search for a start goes without them."""
    for bound in spec.likelihoods:
        if bound.values is not None:
            scores += term_scores(spec, bound, bound.values, chunk)
    return scores


def term_scores(
    spec: Spec, bound: BoundLikelihood, values: Mapping[str, Tensor], chunk: Chunk
) -> Float[Tensor, "data block candidate klass death"]:
    table = bound.scores(values, chunk, spec.n_causes, spec.n_classes).movedim(2, -1)
    if table.requires_grad and chunk.labelled:  # that of a gather adds in no fixed order
        return (table * chunk.owners.T[:, :, None, None]).sum(2, keepdim=True)
    return table.take_along_dim(chunk.candidates[None, :, :, None, None], dim=2) if chunk.labelled else table


def assignments(
    spec: Spec, state: State, chunks: Sequence[Chunk], joint: bool, classes: Classes | None = None
) -> Iterator[Assignment]:
    """Each chunk's assignment, without the statistics."""
    scorer = Scorer(spec, state)
    for chunk, chunk_classes in zip(chunks, classes or [None] * len(chunks), strict=True):
        yield _assign(chunk, scorer(chunk)[0], joint, chunk_classes)


def pass_over_deaths(
    spec: Spec, state: State, chunks: Sequence[Chunk], joint: bool, classes: Classes | None, for_profiles: bool
) -> Statistics:
    """Steps 2, 1a and 1b. `for_profiles` asks for the evidence about the profiles too."""
    scorer, batch = Scorer(spec, state), len(state.csmf)
    labelled = state.csmf.new_zeros(batch, spec.n_causes, dtype=wide(state.csmf))
    unlabelled = labelled.new_zeros(batch)
    counts = state.csmf.new_zeros(batch, spec.n_causes, spec.n_classes, spec.n_domains * spec.n_strata)
    profiles: Any = None
    sticks: Any = None
    apart: Any = 0  # the counts of the deaths that say nothing of a CSMF
    remembered = []
    for chunk, chunk_classes in zip(chunks, classes or [None] * len(chunks), strict=True):
        scores, collect_profiles, collect_sticks = scorer(chunk)
        responsibility, bound, chunk_classes = _assign(chunk, scores, joint, chunk_classes)
        remembered.append(chunk_classes)
        by_block = (bound * chunk.weight).sum(-1, dtype=labelled.dtype)
        if chunk.labelled:
            labelled += chunk.pool(by_block[:, :, None])
        else:
            unlabelled += by_block[:, 0]
        tallied = chunk.tally(responsibility, counts.shape[-1])
        counts += tallied
        if chunk.labelled and spec.selected is not None:
            apart = apart + tallied.unflatten(3, (spec.n_domains, spec.n_strata)) * spec.selected[:, None]
        if for_profiles and collect_profiles:
            profiles = add_evidence(profiles, collect_profiles(responsibility))
        if collect_sticks:
            sticks = add_evidence(sticks, collect_sticks(responsibility))
    counts = counts.unflatten(3, (spec.n_domains, spec.n_strata))
    if not spec.weight_effects:
        sticks = scorer.weights.evidence(counts.sum(-1))
    counts = counts if spec.selected is None else counts - apart
    return Statistics(labelled, unlabelled, counts.sum(2).permute(0, 2, 3, 1), sticks, profiles, tuple(remembered))


def add_evidence(total: Any, part: Any) -> Any:
    """Add two records of evidence of one kind, the first of which may be None."""
    return part if total is None else type(part)(*map(torch.add, total, part))


def kept_classes(keep: Bool[Tensor, "batch"], new: Classes, old: Classes | None) -> Classes:
    """The new q(Z) of the members whose sweep is kept, and the old of the others."""
    return tuple(
        after if after is None or before is None else torch.where(keep.view(-1, 1, 1, 1, 1), after, before)
        for after, before in zip(new, old or new, strict=True)
    )


def _assign(chunk: Chunk, scores: Tensor, joint: bool, classes: Tensor | None) -> Assignment:
    assignment = assign_jointly(scores) if joint or chunk.labelled else assign_separately(scores, classes)
    assignment.responsibility.mul_(chunk.weight[:, :, None, None])
    return assignment


def _normalise(scores: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The softmax over `axes`, and the log of its normaliser."""
    highest = scores.amax(axes, keepdim=True)
    weights = (scores - highest).clamp_(min=_LOWEST_LOG[scores.dtype]).exp_()
    total = weights.sum(axes, keepdim=True)
    return weights.div_(total), total.log_().add_(highest)
