"""Good starting values: each cause's classes are searched for on their own, then aligned across causes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.assignments import pass_over_deaths
from ppl_doubletree.cavi.updates.class_weights import stick_evidence
from ppl_doubletree.cavi.updates.summed_indicators import separate, settled, tilted
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.spec import Spec, marks
from ppl_doubletree.settings import Settings

_JITTER = 0.5  # the sd of the noise on the logits that breaks the symmetry between classes
_ANCHOR_SWEEPS = 5
_SEARCH_SWEEPS = 200
_SEARCH_TOLERANCE = 1e-5
_COUNT_TOLERANCE = 1e-7  # ELBOs that become probabilities of K need more care than those that only rank starts

# A changed model's log prior on each cause's number of classes, which may learn from the log evidence for each.
CountPrior = Callable[[Float[Tensor, "option cause"]], Float[Tensor, "option cause"]]


class Start(NamedTuple):
    """A starting state, and the spec with each cause's number of classes settled."""

    spec: Spec
    state: State
    class_count_probability: Float[Tensor, "batch cause klass"]


def one_class_anchor(spec: Spec, labelled: Sequence[Chunk], n_datasets: int) -> State:
    """A rough fit with one class a cause, at the starting variances."""
    learned = type(spec.learned)(*map(torch.zeros_like, spec.learned))
    single = replace(spec, n_classes=1, class_count=spec.class_count.new_ones(spec.n_causes), learned=learned)
    return ascend(Stage(single, labelled), blank_state(single, n_datasets), _SEARCH_TOLERANCE, _ANCHOR_SWEEPS).state


def jittered(spec: Spec, anchor: State, copies: int, seed: int) -> State:
    """Copies of each member of the anchor, its one class split at random into all of the spec's."""
    shape = (copies, spec.n_causes, spec.n_classes, spec.n_symptoms)
    noise = torch.tensor(np.random.default_rng(seed).normal(0, _JITTER, shape), dtype=spec.dtype, device=spec.device)
    state = _widen(spec, anchor.map(lambda field: field.repeat_interleave(copies, 0)))
    state.profile_mean[:, spec.cause_tree.leaves] += noise.repeat(len(anchor.csmf), 1, 1, 1)
    return state


class Search:
    """What the searches for any number of classes share: the deaths and the anchor, in the search's own precision."""

    def __init__(self, spec: Spec, labelled: Sequence[Chunk], n_datasets: int) -> None:
        # It only ranks starts, unless it must also weigh the evidence for each K.
        self._dtype = spec.rough_dtype if spec.class_count_prior is None else spec.dtype
        self._labelled = converted(list(labelled), self._dtype)
        self._anchor = one_class_anchor(self._as_searched(spec), self._labelled, n_datasets)

    def run(
        self,
        spec: Spec,
        settings: Settings,
        progress: Callable[[int], None] | None = None,
        count_prior: CountPrior | None = None,
    ) -> Start:
        found = search(
            self._as_searched(spec),
            self._labelled,
            self._anchor,
            settings.restarts,
            settings.seed,
            progress,
            settings.max_sweeps,
            count_prior,
        )
        spec = replace(spec, class_count=found.spec.class_count)
        state, probability = converted((found.state, found.class_count_probability), spec.dtype)
        return Start(spec, with_effects(state, spec) if spec.dense else state, probability)

    def _as_searched(self, spec: Spec) -> Spec:
        return converted(replace(without_effects(spec) if spec.dense else spec, likelihoods=()), self._dtype)


def search(
    spec: Spec,
    labelled: Sequence[Chunk],
    anchor: State,
    restarts: int,
    seed: int,
    progress: Callable[[int], None] | None = None,
    max_sweeps: int = _SEARCH_SWEEPS,
    count_prior: CountPrior | None = None,
) -> Start:
    """Keep each cause's best restart and, under a prior on K, its most probable number of classes.

    With the cause tree's inner nodes and the effects held at the anchor, the ELBO is a sum over causes.
    """
    n_datasets, classes = len(anchor.csmf), torch.arange(1, spec.n_classes + 1, device=spec.device)
    sparse = spec.class_count_prior is not None
    restarts = restarts if spec.n_classes > 1 else 1  # one class has one optimum
    options = classes[:, None].expand(-1, spec.n_causes) if sparse else spec.class_count[None]
    copies = len(options) * restarts
    wide = replace(spec, class_count=options.repeat_interleave(restarts, 0).repeat(n_datasets, 1))
    stage = Stage(wide, [chunk.repeat(copies) for chunk in labelled], profiles="leaves", shared=False)
    tolerance = _COUNT_TOLERANCE if sparse else _SEARCH_TOLERANCE
    most = min(max_sweeps, _SEARCH_SWEEPS)
    found = ascend(stage, jittered(wide, anchor, copies, seed), tolerance, most, progress=progress).state

    evidence, restart = sweep(stage, found).elbo_by_cause.view(n_datasets, len(options), restarts, -1).max(2)
    if spec.class_count_prior is not None:
        # A mode stands for the K! relabellings of its classes.
        relabellings = (classes + 1).to(spec.dtype).lgamma()[:, None]
        prior = spec.class_count_prior.log()[:, None]
        if count_prior is not None:
            prior = count_prior((evidence[0] + relabellings).to(spec.dtype))
        evidence = evidence + (prior + relabellings)
    option = evidence.argmax(1, keepdim=True)
    spec = replace(spec, class_count=options.expand(n_datasets, -1, -1).gather(1, option)[:, 0])
    probability = evidence.softmax(1).transpose(1, 2) if sparse else spec.class_count[..., None] == classes

    best = option * restarts + restart.gather(1, option)
    leaves = found.profile_mean[:, spec.cause_tree.leaves].unflatten(0, (n_datasets, copies))
    increments = leaves.take_along_dim(best[..., None, None], dim=1)[:, 0]
    return Start(spec, aligned(spec, anchor, increments), probability.to(spec.dtype))


def at_prior(spec: Spec, seed: int | None) -> Start:
    """With no labelled deaths, the profiles begin as a table's prior has them. A `seed` sets the classes apart."""
    state, (mean, variance) = blank_state(spec, 1), spec.stand_ins["profile_increment"]
    state = state._replace(profile_mean=state.profile_mean + mean, profile_sigma2=0 * state.profile_sigma2 + variance)
    if seed is not None and spec.n_classes > 1:
        noise = np.random.default_rng(seed).normal(0, _JITTER, state.profile_mean.shape)
        state.profile_mean.addcmul_(mean.new_tensor(noise), variance.sqrt())
    counts = spec.class_count[None]
    return Start(replace(spec, class_count=counts), state, marks(counts - 1, spec.n_classes, spec.dtype))


def said_of_sticks(spec: Spec, state: State, labelled: Sequence[Chunk]) -> Quadratic:
    return stick_evidence(state, pass_over_deaths(spec, state, labelled, True, None, for_profiles=False).sticks)


def in_family(spec: Spec, state: State, labelled: Sequence[Chunk]) -> State:
    """The state with the kind of factor over the indicators that the spec has."""
    if spec.slab_patterns is None or spec.n_classes == 1:
        return separate(state)
    return state if state.sums_indicators else settled(spec, tilted(state, said_of_sticks(spec, state, labelled)))


def without_effects(spec: Spec) -> Spec:
    """Dense effects could stand in for the classes, so a start is found without them."""
    return replace(spec, known_terms=tuple(term for term in spec.known_terms if term.on_sticks), dense=False)


def with_effects(state: State, spec: Spec) -> State:
    """A state of `without_effects(spec)`, with those effects at zero."""
    blank = blank_state(spec, len(state.csmf))
    return state._replace(shared_effect_mean=blank.shared_effect_mean, shared_effect_sigma2=blank.shared_effect_sigma2)


def aligned(spec: Spec, anchor: State, increments: Float[Tensor, "batch cause klass symptom"]) -> State:
    """A state with these leaf increments, each cause's classes relabelled to match those of its relatives."""
    tree = spec.cause_tree
    covariance = (tree.ancestry * tree.node_variance(spec.variances.profile) @ tree.ancestry.T).cpu().numpy()
    counts = spec.class_count.expand(len(increments), -1).cpu().numpy()
    orders = [_best_labels(*member, covariance) for member in zip(increments.cpu().numpy(), counts, strict=True)]
    state = _widen(spec, anchor)
    order = torch.tensor(np.stack(orders), device=spec.device)
    state.profile_mean.index_copy_(1, tree.leaves, increments.take_along_dim(order[..., None], dim=2))
    return state


def _widen(spec: Spec, anchor: State) -> State:
    """The anchor with its one class copied to every class, and blank class weights."""
    return blank_state(spec, len(anchor.csmf))._replace(
        profile_mean=anchor.profile_mean.repeat(1, 1, spec.n_classes, 1),
        profile_sigma2=anchor.profile_sigma2.repeat(1, 1, spec.n_classes, 1),
        **{name: getattr(anchor, name) for name in State._fields if name.startswith(("csmf", "shared", "tree"))},
    )


def _best_labels(
    logits: Float[np.ndarray, "cause klass symptom"],
    counts: Int[np.ndarray, "cause"],
    covariance: Float[np.ndarray, "cause cause"],
) -> Int[np.ndarray, "cause klass"]:
    """Swap labels, a cause at a time, while that raises the profiles' prior density."""
    n_causes, n_classes, _ = logits.shape
    used = (np.arange(n_classes) < counts[:, None])[..., None]
    contrast = (logits - (logits * used).sum(1, keepdims=True) / counts[:, None, None]) * used
    coupling = np.linalg.inv(covariance.astype(float)) * (1 - np.eye(n_causes))
    order = np.tile(np.arange(n_classes), (n_causes, 1))
    placed = np.zeros_like(contrast)
    for _ in range(20):
        before = order.copy()
        for cause in np.argsort(-np.square(contrast).sum((1, 2)), kind="stable"):
            count = counts[cause]
            cost = np.tensordot(coupling[cause], placed, 1)[:count] @ contrast[cause, :count].T
            order[cause, :count] = linear_sum_assignment(cost)[1]
            placed[cause] = contrast[cause, order[cause]]
        if (order == before).all():
            break
    return order
