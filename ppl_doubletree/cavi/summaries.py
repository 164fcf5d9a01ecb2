"""Summaries of a variational solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.intervals.linear_response import Response, dirichlet_covariance
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates import class_weights, profiles
from ppl_doubletree.cavi.updates.assignments import Classes, Scorer, assignments
from ppl_doubletree.cavi.updates.stand_ins import CsmfSpread
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.spec import Observations, Spec, Variances
from ppl_doubletree.model.sticks import stick_signs
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.model.terms import terms_of

_QUADRATURE_POINTS = 24


def summarise(
    stage: Stage,
    state: State,
    classes: Classes | None,
    observations: Observations,
    response: Response | None,
    spread: CsmfSpread | None = None,
) -> PosteriorSummary:
    """Summarise a batch of one. `response` corrects the covariances of the domains with unlabelled deaths.

    Under a changed prior, the CSMFs have a `spread` of their own.
    """
    spec = stage.spec
    concentration = state.csmf[0]
    weights = weights_by_size(spec, (concentration - spec.csmf_prior).sum(-1).round())
    raw = einsum("gps,gscd->gpcd", weights**2, dirichlet_covariance(concentration))
    if spread is not None:
        each = torch.stack([spread.covariance([domain]) for domain in range(spec.n_domains)])
        raw = einsum("gps,gsctd,gpt->gpcd", weights, each.view(-1, *2 * concentration.shape[1:]), weights)
    corrected = raw.clone()
    if response is not None and spec.n_causes > 1:
        for domain in observations.domain[observations.cause < 0].unique().tolist():
            corrected[domain] = einsum("ps,sctd,pt->pcd", weights[domain], response.covariance(domain), weights[domain])

    profile = Moments(*(part[0] for part in profiles.profile_logits(spec, state)))
    stick = Moments(*(part[0].transpose(0, 1) for part in class_weights.stick_logits(spec, state)))
    class_count = spec.class_count.view(-1)
    return PosteriorSummary(
        csmf_mean=weights @ (concentration / concentration.sum(-1, keepdim=True)),
        csmf_covariance=corrected,
        csmf_raw_covariance=raw,
        probability=unlabelled_marginals(stage, state, classes, over=3),
        profile=expected_sigmoid(profile),
        profile_logit_mean=profile.mean,
        profile_logit_sd=profile.variance.sqrt(),
        class_weight=_expected_class_weights(spec, stick),
        stick_logit_mean=stick.mean,
        stick_logit_sd=stick.variance.sqrt(),
        slab_probability=class_weights.slab_probability(spec, state)[0].T,
        class_count=class_count,
        class_count_probability=torch.eye(spec.n_classes, dtype=spec.dtype, device=spec.device)[class_count - 1],
        elbo=state.csmf.new_zeros(0),
        variances=Variances(*(tau[0] for tau in state.taus)),
        effects=effect_moments(spec, state),
    )


def unlabelled_marginals(stage: Stage, state: State, classes: Classes | None, over: int) -> Float[Tensor, "death item"]:
    """q(Y) (summing `over` axis 3) or q(Z) (axis 2) of the unlabelled deaths, in input order."""
    first = sum(chunk.labelled for chunk in stage.chunks)
    chunks = stage.chunks[first:]
    if not chunks:
        return state.csmf.new_zeros(0, stage.spec.n_causes if over == 3 else stage.spec.n_classes)
    assigned = assignments(stage.spec, state, chunks, stage.joint, classes and classes[first:])
    return in_input_order(chunks, [assignment.responsibility.sum(over) for assignment in assigned], 0)


def class_deaths(stage: Stage, state: State, classes: Classes, cut: bool) -> Float[Tensor, "cause klass"]:
    """The expected number of deaths from which each class's profile was learned."""
    chunks = [chunk for chunk in stage.chunks if chunk.labelled or not cut]
    if not chunks:
        return state.csmf.new_zeros(stage.spec.n_causes, stage.spec.n_classes)
    assigned = assignments(stage.spec, state, chunks, stage.joint, classes[: len(chunks)])
    parts = [chunk.pool(assignment.responsibility.sum(-1)) for chunk, assignment in zip(chunks, assigned, strict=True)]
    return torch.cat(parts).sum(0)


def log_likelihoods(stage: Stage, state: State) -> Float[Tensor, "death cause"]:
    """The bound on log P(answers | cause) for the unlabelled deaths, in input order, up to a constant."""
    chunks = [chunk for chunk in stage.chunks if not chunk.labelled]
    scorer = Scorer(stage.spec, state._replace(csmf=torch.ones_like(state.csmf)))
    return in_input_order(chunks, [scorer(chunk)[0].logsumexp(3) for chunk in chunks], 0)


def single(stage: Stage, member: int) -> Stage:
    """The stage of one member of a batch."""
    spec = replace(stage.spec, class_count=stage.spec.class_count.view(-1, stage.spec.n_causes)[member : member + 1])
    return replace(stage, spec=spec, chunks=[chunk.member(member) for chunk in stage.chunks])


def expected_sigmoid(logit: Moments) -> Tensor:
    """E[sigmoid(x)] for a Gaussian x, by Gauss-Hermite quadrature."""
    points, weights = (logit.mean.new_tensor(part) for part in np.polynomial.hermite_e.hermegauss(_QUADRATURE_POINTS))
    return torch.sigmoid(logit.mean[..., None] + logit.variance.sqrt()[..., None] * points) @ weights / weights.sum()


def _expected_class_weights(spec: Spec, stick: Moments) -> Float[Tensor, "cause domain klass"]:
    """With each stick logit taken as an independent Gaussian."""
    signs, used = stick_signs(spec.n_classes, stick.mean), spec.class_used.view(spec.n_causes, 1, -1)
    chance = 0.5 + signs * (expected_sigmoid(stick)[:, :, None] - 0.5)
    return torch.where((signs != 0) & used[:, :, None, 1:], chance, 1).prod(-1) * used


def effect_moments(spec: Spec, state: State) -> dict[str, tuple[Tensor, Tensor]]:
    """The mean and sd of each term's effect."""
    mean, variance = state.effects(spec, "mean"), state.effects(spec, "sigma2")
    found = {term.name: (term.effect(mean)[0], term.effect(variance)[0].sqrt()) for term in terms_of(spec)}
    return {name: pair for name, pair in found.items() if pair[0].numel()}
