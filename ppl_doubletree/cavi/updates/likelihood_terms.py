"""The parameters of a researcher's likelihood terms, as point estimates between runs of sweeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import biject_to

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Classes, assignments
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.likelihood import BoundLikelihood, TermData
from ppl_doubletree.model.spec import Spec, marks

_GRADIENT_STEPS = 50


def update_likelihoods(stage: Stage, state: State, classes: Classes | None) -> Spec:
    """The spec with each term at the values that maximise the ELBO, given a batch of one's q(Y, Z)."""
    spec, weights = stage.spec, []
    for chunk, assigned in zip(stage.chunks, assignments(spec, state, stage.chunks, stage.joint, classes), strict=True):
        spread = marks(chunk.candidates, spec.n_causes, spec.dtype)
        weights.append(torch.einsum("btkn,btc->bnck", assigned.responsibility[0], spread).flatten(0, 1))
    answers, covariates = (
        torch.cat([getattr(chunk, name).flatten(0, 2) for chunk in stage.chunks]) for name in ("answers", "covariates")
    )
    updated = (_update(bound, bound.data(answers, covariates), torch.cat(weights)) for bound in spec.likelihoods)
    return replace(spec, likelihoods=tuple(updated))


def log_prior(bound: BoundLikelihood, values: Mapping[str, Tensor]) -> Float[Tensor, ""]:
    """On the unconstrained scale, where a mode never lies on the edge of the support."""
    total = bound.one * 0
    for name, prior in bound.priors.items():
        transform, value = biject_to(prior.support), values[name]
        total = total + prior.log_prob(value) + transform.log_abs_det_jacobian(transform.inv(value), value)
    return total


def _update(bound: BoundLikelihood, data: TermData, weight: Float[Tensor, "death cause klass"]) -> BoundLikelihood:
    def objective(values: Mapping[str, Tensor]) -> Tensor:
        return (weight * bound.term.log_prob(values, data)).sum() + log_prior(bound, values)

    before = bound.values or bound.first_values()
    if (values := bound.term.update(data, weight)) is not None:
        wanted = {name: tuple(prior.event_shape) for name, prior in bound.priors.items()}
        if {name: tuple(value.shape) for name, value in values.items()} != wanted:
            raise InputError(f"{bound.term.name}: update must return each parameter, with the shapes {wanted}.")
        if not objective(values) >= objective(before) - torch.finfo(weight.dtype).eps ** 0.5 * objective(before).abs():
            raise InputError(
                f"{bound.term.name}: update lowered the ELBO. Mend it, or leave it out for a gradient step."
            )
        return bound._replace(values=values)

    transforms = {name: biject_to(prior.support) for name, prior in bound.priors.items()}
    free = {name: transforms[name].inv(before[name]).contiguous().clone().requires_grad_() for name in transforms}
    optimiser = torch.optim.LBFGS(list(free.values()), max_iter=_GRADIENT_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -objective({name: transforms[name](point) for name, point in free.items()})
        value.backward()
        return value.detach()

    import pyro

    with pyro.validation_enabled(False):  # the line search tries values at which a scale underflows
        optimiser.step(loss)
    values = {name: transforms[name](point.detach()) for name, point in free.items()}
    if not bool(objective(values).isfinite()):
        raise InputError(
            f"{bound.term.name}: the gradient step is not finite. Replace NaN before using it in log_prob."
        )
    return bound._replace(values=values)
