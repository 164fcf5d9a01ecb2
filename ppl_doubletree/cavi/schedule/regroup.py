"""Escaping local optima of the slab indicators, where many small changes stand in for one large one."""

import torch

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates import class_weights
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.spec import Spec

_MOST_TRIALS = 8
_ROUNDS = 6
_SURE = 6.0  # the logit of an indicator that a trial switches on


def regroup(spec: Spec, state: State, evidence: Quadratic) -> State:
    """For each cause, start afresh with no indicator on, or with one of the likeliest alone, and keep the best.

    The evidence stays fixed and the present state competes, so the ELBO cannot fall.
    """
    batch, n_nodes, _ = state.slab_logit.shape
    ranked = state.slab_logit.masked_fill(~spec.slab_free[:, None], -torch.inf).argsort(
        dim=1, descending=True, stable=True
    )
    alone = ranked[:, :_MOST_TRIALS, None] == torch.arange(n_nodes, device=spec.device)[:, None]
    fresh = (2 * torch.cat([torch.zeros_like(alone[:, :1]), alone], dim=1).to(spec.dtype) - 1) * _SURE
    logits = torch.cat([state.slab_logit[:, None], fresh], dim=1)

    def each(field: torch.Tensor) -> torch.Tensor:
        return field.repeat_interleave(logits.shape[1], 0)

    moved = ("slab_logit", "slab_rate", "stick_mean", "stick_sigma2")
    read = (*moved, "stick_tau", "effect_tau", "weight_effect_mean", "weight_effect_sigma2")
    trials = state._replace(**{name: each(getattr(state, name)) for name in read})
    trials = class_weights.update_slab_rates(spec, trials._replace(slab_logit=logits.flatten(0, 1)))
    evidence = Quadratic(*map(each, evidence))
    for _ in range(_ROUNDS):
        trials = class_weights.update_class_weights(spec, trials, evidence)
    merit = class_weights.expected_evidence(spec, trials, evidence) - class_weights.class_weight_kl(spec, trials)
    best = merit.view(batch, logits.shape[1], -1).argmax(1)

    def pick(field: torch.Tensor) -> torch.Tensor:
        index = best.view(batch, 1, 1, -1, *[1] * (field.ndim - 3))
        return field.unflatten(0, logits.shape[:2]).take_along_dim(index, dim=1)[:, 0]

    return state._replace(**{name: pick(getattr(trials, name)) for name in moved})
