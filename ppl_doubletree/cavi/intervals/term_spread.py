"""The uncertainty of the likelihood terms' parameters: a Gaussian factor around CAVI's values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import biject_to

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Scorer, term_scores
from ppl_doubletree.cavi.updates.gaussian_factor import GaussianFactor, Points
from ppl_doubletree.cavi.updates.likelihood_terms import log_prior
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.new_sites import draws_to_keep, with_new_sites
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings

_MOST_FULL, _FEWEST_PAIRS = 48, 4  # each draw is a pass over the deaths
_MOST_STEPS, _TOLERANCE = 12, 5e-4  # at which the sds are within about 2% of the factor's best


def with_term_draws(
    problem: Problem, summary: PosteriorSummary, stage: Stage, state: State, settings: Settings
) -> PosteriorSummary:
    """The causes and classes are summed out, so what they leave unknown counts. Other parameters are taken as known."""
    spec, values = stage.spec, stage.spec.likelihood_values
    transforms = {name: biject_to(prior.support) for bound in spec.likelihoods for name, prior in bound.priors.items()}
    scorer = Scorer(replace(spec, likelihoods=()), state)
    scored = [(chunk, scorer(chunk)[0]) for chunk in stage.chunks if chunk.labelled or not problem.options.cut]

    def constrained(point: Float[Tensor, "*draw unknown"]) -> dict[str, Tensor]:
        shares = zip(values.items(), point.split([value.numel() for value in values.values()], -1), strict=True)
        return {
            name: transforms[name](share.view((*point.shape[:-1], *value.shape))) for (name, value), share in shares
        }

    def log_density(points: Points) -> Float[Tensor, "draw"]:
        """Each draw's gradient is taken at once, so that one graph is held at a time."""
        found = []
        for point in points:
            at = point.detach().requires_grad_()
            value = _log_joint(spec, scored, constrained(at))
            found.append(value.detach() + (point - at.detach()) @ torch.autograd.grad(value, at)[0])
        return torch.stack(found)

    centre = torch.cat([transforms[name].inv(value).flatten() for name, value in values.items()])
    full = len(centre) <= _MOST_FULL
    factor = GaussianFactor(centre, full, max(len(centre) * full, _FEWEST_PAIRS), settings.seed, pinned=True)
    import pyro

    with pyro.validation_enabled(False):  # a trial step may go where a scale underflows
        factor.ascend(log_density, _MOST_STEPS, _TOLERANCE)
    count = draws_to_keep(max(settings.draws, Settings.draws), len(centre))
    draws = constrained(factor.q.draw(count, np.random.default_rng([settings.seed, 7])))
    effects = {name: (value, draws[name].std(0)) for name, value in values.items()}
    summary = replace(summary, effects=summary.effects | effects)
    return with_new_sites(summary, problem, {name: each[None] for name, each in draws.items()}, spec.likelihood_axes)


def _log_joint(spec: Spec, scored: list[tuple[Chunk, Tensor]], values: dict[str, Tensor]) -> Float[Tensor, ""]:
    total = sum(log_prior(bound, values) for bound in spec.likelihoods)
    for chunk, scores in scored:
        scores = sum((term_scores(spec, bound, values, chunk) for bound in spec.likelihoods), scores)
        total = total + (scores.logsumexp((2, 3)) * chunk.weight).sum()
    return torch.as_tensor(total)
