"""What format 2 lets a target's deaths teach beside their offsets."""

from __future__ import annotations

import torch
from jaxtyping import Float, Int8
from torch import Tensor

from ppl_doubletree.model.answers import shared_weights, signs_and_mask
from ppl_doubletree.robust.logits import Logits
from ppl_doubletree.robust.offsets import Priors

_PROFILE_ROUNDS = 4
_CLASS_DEATHS = 10.0  # the weight of the prior on a cause's class weights, while the profiles are learned
_SYMPTOM_SPREAD = 0.6  # the share of an offset's prior variance that follows the sources' spread in that symptom


def offset_variances(average: float, of_sources: Float[Tensor, "source symptom"]) -> Float[Tensor, "symptom"]:
    """A symptom that the sources report differently is likely to differ in the target too."""
    spread = of_sources.var(0, correction=0) + 1e-3
    return average * (1 - _SYMPTOM_SPREAD + _SYMPTOM_SPREAD * spread / spread.mean())


def with_learned_profiles(
    logits: Logits,
    answers: Int8[Tensor, "death symptom"],
    variance: Float[Tensor, "cause klass symptom"],
    priors: Priors,
) -> Float[Tensor, "death cause"]:
    """Each death's log-likelihoods under profiles that the sources and the *other* deaths of the target have taught.

    A death's own pull on the profiles is taken out to first order. Left in, it draws the deaths into a few causes.
    The model has no effects on the symptoms, so `logits.shift` is zero.
    """
    yes, asked = (answers > 0).to(variance.dtype), (answers != 0).to(variance.dtype)
    design = signs_and_mask(answers, variance.dtype)
    first, variance = logits.profile.flatten(0, 1), variance.flatten(0, 1)
    logit, self_pull = first, first.new_zeros(())
    # The class weights that came with the unlearned profiles would hold the deaths where those put them.
    log_weight = torch.where(logits.log_weight.isfinite(), 0, logits.log_weight).log_softmax(1)
    usual = _CLASS_DEATHS * (log_weight.exp() + logits.log_weight.exp()) / 2
    for remaining in reversed(range(_PROFILE_ROUNDS + 1)):
        by_class = (design @ shared_weights(logit).T - self_pull).unflatten(1, logits.log_weight.shape)
        by_class += log_weight
        if remaining:
            share = (by_class + priors(by_class.logsumexp(2)).log()[..., None]).flatten(1).softmax(1)
            log_weight = (share.sum(0).view_as(usual) + usual).log().log_softmax(1)
            trials, chance = share.T @ asked, logit.sigmoid()
            left = 1 / (1 / variance + trials * chance * (1 - chance))
            logit = logit + left * (share.T @ yes - trials * chance - (logit - first) / variance)
            chance = logit.sigmoid()
            self_pull = share * (yes @ (left * (1 - 2 * chance)).T + asked @ (left * chance**2).T)
    return by_class.logsumexp(2)
