"""From the deaths' sites to the posterior, by passes up and down the two trees.

The posterior is held in CAVI's `State`, whose updates give the means. The variance of each profile is the true
marginal one given the effects. It stands whole on the leaf's increment, so that the sum along a path is that variance.
"""

from __future__ import annotations

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates import class_weights, profiles, symptom_effects
from ppl_doubletree.cavi.updates.summed_indicators import settled, tilted
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.ep.answers import AnswerEvidence
from ppl_doubletree.ep.weights import StickEvidence
from ppl_doubletree.model.diffusion import Quadratic, expectations, upward
from ppl_doubletree.model.spec import Spec, TreeTensors
from ppl_doubletree.model.terms import SymptomCovariates

_LEAST_KEPT = 0.2  # of a site's precision, once the lost information is taken off
_LONGEST_STEP = 1.0  # Newton's method overshoots on a logit that is far out in a tail
_NO_VARIANCE = 1e-12  # CAVI takes the logs of variances, if it starts from this state


def kept(precision: Tensor, lost: Tensor) -> Tensor:
    """The observed information (Louis 1982). It is floored, since a mixture's log likelihood need not be concave."""
    return (precision - lost).maximum(_LEAST_KEPT * precision)


def observed(evidence: AnswerEvidence) -> EffectQuadratic:
    """The precisions that are kept. Each class's information is lost at the mean of its deaths' features."""
    sites = evidence.sites
    precision = kept(sites.precision, evidence.lost)
    centre = sites.cross / sites.precision.clamp(min=_NO_VARIANCE)[..., None]
    lost = centre * (sites.precision - precision)[..., None]
    gram = sites.gram - einsum("bckjf,bckjg->bjfg", lost, centre)
    return sites._replace(precision=precision, cross=sites.cross - lost, gram=gram)


def leaf_variance(tree: TreeTensors, prior: Tensor, precision: Tensor) -> Float[Tensor, "batch node *rest"]:
    """Each leaf's marginal variance, in its place among the nodes."""
    messages = upward(tree, prior, Quadratic(precision, torch.zeros_like(precision)))
    variance = expectations(tree, messages, lambda moment: moment)[3]  # the mean square, about a mean of zero
    blank = variance.new_full((len(variance), len(tree.length), *variance.shape[2:]), _NO_VARIANCE)
    return blank.index_copy(1, tree.leaves, variance)


def update_profiles(spec: Spec, state: State, evidence: AnswerEvidence) -> State:
    """A Newton step for the means of the profiles and of the effects on the symptoms, and their variances."""
    sites, before = evidence.sites, state
    if spec.has_symptom_effects:
        state = symptom_effects.update_shared_effects(spec, state, sites)
        for term in range(state.tree_effect_mean.shape[-1]):
            state = symptom_effects.update_tree_effect(spec, state, sites, term)
    else:
        state = profiles.update_profiles(spec, state, Quadratic(sites.precision, sites.linear))
    means = {
        name: getattr(state, name).clamp(getattr(before, name) - _LONGEST_STEP, getattr(before, name) + _LONGEST_STEP)
        for name in ("profile_mean", "shared_effect_mean", "tree_effect_mean")
    }
    precision, tree = kept(sites.precision, evidence.lost), spec.cause_tree
    variance = leaf_variance(tree, profiles.prior_variance(spec, state), precision)
    state = state._replace(**means, profile_sigma2=(variance * before.profile_sigma2).sqrt_())
    if spec.symptom_effects != "tree":
        return state
    return state._replace(tree_effect_sigma2=leaf_variance(tree, *departure_sites(spec, state, sites))[:, 1:])


def profile_sites(spec: Spec, state: State, evidence: AnswerEvidence) -> Quadratic:
    """One site for each profile, with the deaths' slope at the present mean and the precision that is kept."""
    complete, mean = (
        symptom_effects.profile_evidence(spec, state, evidence.sites),
        profiles.profile_logits(spec, state)[0],
    )
    precision = kept(complete.precision, evidence.lost)
    return Quadratic(precision[0], (complete.linear - (complete.precision - precision) * mean)[0])


def stick_sites(spec: Spec, state: State, evidence: StickEvidence, before: Quadratic | None) -> Quadratic:
    """One site for each domain's stick, with the deaths' slope at the present mean and the precision that is kept.

    Which slabs are on depends on that precision, so the means cannot step by the larger one, as the profiles' do.
    Instead each site moves from where it was `before` by the part that is kept.
    """
    complete, mean = class_weights.stick_evidence(state, evidence.sites), class_weights.stick_logits(spec, state).mean
    slope = complete.linear - complete.precision * mean
    precision = kept(complete.precision, evidence.lost).maximum(slope.abs() / (2 * _LONGEST_STEP))
    sites = Quadratic(precision, slope + precision * mean)
    if before is None:
        return sites
    step = torch.where(precision < complete.precision, precision / complete.precision, 1) / 2
    return Quadratic(*(old.lerp(new, step) for old, new in zip(before, sites, strict=True)))


def update_sticks(spec: Spec, state: State, sites: Quadratic) -> State:
    """Sum over the patterns of the slab indicators or, where those are too many, take CAVI's step."""
    if spec.slab_patterns is None or spec.n_classes == 1:
        return class_weights.update_class_weights(spec, state, sites)
    return class_weights.update_slab_rates(spec, settled(spec, tilted(state, sites)))


def departure_sites(spec: Spec, state: State, sites: EffectQuadratic) -> tuple[Tensor, Tensor]:
    """The prior variances and the leaves' precisions of each cause's own covariate effects, given all else."""
    prior = SymptomCovariates(spec).tree_prior(state.effect_tau)
    return prior, sites.tree_gram.diagonal(dim1=-2, dim2=-1)
