"""q(gamma): the response profiles, diffused along the cause tree."""

from collections.abc import Callable

from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.divergences import gaussian_kl, wide
from ppl_doubletree.model.answers import shared_weights
from ppl_doubletree.model.diffusion import Moments, Quadratic, beyond, clade_sum, path_sum, plus, solve
from ppl_doubletree.model.spec import Spec


def profile_logits(spec: Spec, state: State) -> Moments:
    """beta, as (batch, cause, klass, symptom)."""
    return Moments(path_sum(spec.cause_tree, state.profile_mean), path_sum(spec.cause_tree, state.profile_sigma2))


def prior_variance(spec: Spec, state: State) -> Float[Tensor, "batch cause_node #klass #symptom"]:
    return spec.prior_variance("profile_increment", spec.cause_tree.node_variance(state.profile_tau)[:, :, None, None])


def prior_mean(spec: Spec) -> Float[Tensor, "1 cause_node #klass symptom"] | None:
    return spec.prior_mean("profile_increment")


class SharedAnswerScores:
    """The answers' part of F_ik^(c), where every death of a cause and class shares one bound."""

    def __init__(self, spec: Spec, state: State) -> None:
        logit = profile_logits(spec, state)
        level, self._curvature = tangent(logit)
        self._weights = shared_weights(logit.mean, level)

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], Quadratic]]:
        """The scores (batch, block, candidate, klass, death), and a function from responsibilities to evidence."""
        design = chunk.design()

        def collect(responsibility: Tensor) -> Quadratic:
            signed, observed = chunk.pool(block_product(responsibility, design)).chunk(2, dim=-1)
            return Quadratic(self._curvature * observed, signed / 2)

        return block_product(chunk.pick(self._weights), design.transpose(-1, -2)), collect


def update_profiles(spec: Spec, state: State, evidence: Quadratic) -> State:
    """Step 1e, q(gamma) = N(B / A, 1 / A), for all nodes at once. B involves the other nodes' means, so `solve` finds
    the fixed point of the paper's node-by-node update. The evidence is each cause's share of A and B."""
    tree, mean, prior = spec.cause_tree, prior_mean(spec), prior_variance(spec, state)
    return state._replace(
        profile_mean=plus(solve(tree, prior, beyond(tree, mean, evidence)).mul_(prior), mean),
        profile_sigma2=profile_sigma2(spec, state, evidence.precision),
    )


def profile_sigma2(spec: Spec, state: State, precision: Float[Tensor, "batch cause klass symptom"]) -> Tensor:
    """1 / A."""
    return clade_sum(spec.cause_tree, precision).add_(1 / prior_variance(spec, state)).reciprocal_()


def update_leaf_profiles(spec: Spec, state: State, evidence: Quadratic) -> State:
    """Step 1e for the leaves alone, which leaves the causes independent of each other."""
    leaves = spec.cause_tree.leaves
    inherited = path_sum(spec.cause_tree, state.profile_mean) - state.profile_mean[:, leaves]
    A = evidence.precision + 1 / prior_variance(spec, state)[:, leaves]
    B = evidence.linear - evidence.precision * inherited
    if (mean := prior_mean(spec)) is not None:
        B += (mean / prior_variance(spec, state))[:, leaves]
    return state._replace(
        profile_mean=state.profile_mean.index_copy(1, leaves, B / A),
        profile_sigma2=state.profile_sigma2.index_copy(1, leaves, 1 / A),
    )


def profile_kl(spec: Spec, state: State) -> Float[Tensor, "batch cause_node"]:
    parts = gaussian_kl(state.profile_mean, state.profile_sigma2, prior_variance(spec, state), prior_mean(spec))
    return parts.sum((2, 3), dtype=wide(parts))
