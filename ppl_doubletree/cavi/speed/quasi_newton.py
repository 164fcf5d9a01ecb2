"""The sweeps of a model with dense effects: L-BFGS for the profiles' and effects' means, closed forms for the rest."""

from collections import deque
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.speed import lbfgs
from ppl_doubletree.cavi.speed.compiling import Sweep
from ppl_doubletree.cavi.speed.lbfgs import Flat
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Classes, kept_classes
from ppl_doubletree.cavi.updates.dense_effects import Design, Slopes, update_sigma2
from ppl_doubletree.cavi.updates.divergences import wide
from ppl_doubletree.cavi.updates.profiles import prior_mean, prior_variance
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.cavi.updates.symptom_effects import shared_groups, shared_prior
from ppl_doubletree.model.diffusion import Quadratic, clade_sum, path_sum, plus, solve

_FIRST_STEP = 0.3
_LEAST_CURVATURE = 0.05  # as a share of the bound's
_LARGEST_TAU_FACTOR = 2.0


class QuasiNewton:
    """As `loop.Ascent`, a sweep starts beyond the last kept state, and is discarded if the ELBO there is lower.

    The next step is then shorter. A step of zero leaves only the closed-form updates, which cannot lower the ELBO.
    """

    def __init__(
        self, stage: Stage, state: State, classes: Classes | None, accelerate: bool, run: Sweep = sweep
    ) -> None:
        self._stage, self._design, self._sweep = stage, Design(stage.spec), run
        self.state, self._trial, self.classes = state, state, classes
        self._slopes: Slopes | None = None
        self._pairs: deque[tuple[Flat, Flat]] = deque(maxlen=lbfgs.MEMORY if accelerate else 0)
        self._step = state.csmf.new_ones(len(state.csmf), 1)
        self.elbo = torch.full_like(self._step[:, 0], -torch.inf, dtype=wide(state.csmf))
        self._centre, self._within = self._within_causes()

    def step(self) -> None:
        swept = self._sweep(self._stage, self._trial, self.classes)
        slopes, keep = swept.statistics.profiles, swept.elbo >= self.elbo
        assert isinstance(slopes, Slopes)

        def kept(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(keep.view(-1, *[1] * (new.ndim - 1)), new, old)

        if self._slopes is not None:
            moved = _means(self._trial) - _means(self.state)
            self._pairs.append((moved, self._gradient(self._slopes) - self._gradient(slopes)))
            slopes = Slopes(*map(kept, slopes, self._slopes))
        self.state, self._slopes = State(*map(kept, swept.state, self.state)), slopes
        self.elbo, self.classes = (
            kept(swept.elbo, self.elbo),
            kept_classes(keep, swept.statistics.classes, self.classes),
        )
        self._step = lbfgs.next_length(self._step, keep)

        trial = update_sigma2(self._stage.spec, self._with_effect_tau(self.state, slopes), slopes)
        profile, shared = self._split(_means(trial) + self._step * self._direction(trial, slopes))
        self._trial = trial._replace(profile_mean=profile, shared_effect_mean=shared)

    def _with_effect_tau(self, state: State, slopes: Slopes) -> State:
        """MacKay's (1992) form of Step 3, which has the same fixed point but does not crawl towards zero."""
        spec = self._stage.spec
        members, lengths = shared_groups(spec)
        determined = (1 - 1 / (1 + slopes.shared_precision * shared_prior(spec, state))).sum(1) @ members
        squares = state.shared_effect_mean.square().sum(1) / lengths @ members
        factor = (squares / determined / state.effect_tau).clamp(1 / _LARGEST_TAU_FACTOR, _LARGEST_TAU_FACTOR)
        tau = state.effect_tau * torch.where(determined > 0, factor, 1) ** self._step
        return state.with_taus(spec.feasible(state.taus._replace(effect=tau)))

    def _direction(self, state: State, slopes: Slopes) -> Flat:
        """The pairs hold the deaths' curvature alone, since the priors' variances move."""
        prior = _flat(
            prior_variance(self._stage.spec, state).expand_as(state.profile_mean),
            shared_prior(self._stage.spec, state).expand_as(state.shared_effect_mean),
        )
        pairs = ((moved, torch.addcdiv(change, moved, prior)) for moved, change in reversed(self._pairs))
        spec = self._stage.spec
        departures = _flat(
            plus(state.profile_mean, prior_mean(spec), -1),
            plus(state.shared_effect_mean, spec.prior_mean("shared"), -1),
        )
        force = self._gradient(slopes) - departures / prior
        return lbfgs.direction(force, pairs, partial(self._precondition, state, slopes), _FIRST_STEP)

    def _precondition(self, state: State, slopes: Slopes, force: Flat) -> Flat:
        """Divide by the curvature: exactly on the cause tree, and by a diagonal for features centred within causes."""
        spec, tree = self._stage.spec, self._stage.spec.cause_tree
        prior, curvature = prior_variance(spec, state), slopes.information + _LEAST_CURVATURE * slopes.precision
        on_profiles, on_effects = self._split(force)

        def absorbed(moved: Tensor) -> Tensor:
            return prior * solve(tree, prior, Quadratic(curvature, curvature * moved))

        profile = prior * on_profiles
        profile = profile - absorbed(path_sum(tree, profile))
        explained = einsum("bckj,cf->bjf", curvature * path_sum(tree, profile), self._centre)
        ratio = (curvature.sum((1, 2)) / slopes.precision.sum((1, 2))).nan_to_num(1.0)[..., None]
        diagonal = slopes.shared_precision * ratio * self._within + 1 / shared_prior(spec, state)
        shared = (on_effects - self._design.to_features(explained)) / diagonal
        moved = einsum("bjf,cf->bcj", self._design.to_columns(shared), self._centre)[:, :, None]
        return _flat(profile - absorbed(moved), shared)

    def _within_causes(self) -> tuple[Float[Tensor, "cause column"], Float[Tensor, "symptom feature"]]:
        """Each column's mean by cause, and the share of each feature's sum of squares that those means leave."""
        spec, sums = self._stage.spec, []
        for chunk in self._stage.chunks:
            if chunk.labelled:
                design, weight = self._design(chunk), chunk.weight[..., None]
                moments = torch.stack([torch.ones_like(design), design, design * design], dim=3) * weight[..., None]
                sums.append(chunk.pool(moments.sum(2)[:, :, None]).sum(0))
        count, total, squares = torch.stack(sums).sum(0).unbind(1)
        centre = total / count.clamp(min=1)
        within = (1 - (centre * total).sum(0) / squares.sum(0)).nan_to_num(1.0).clamp(min=1e-3)
        return centre, self._design.to_features(within.expand(spec.n_symptoms, -1))

    def _gradient(self, slopes: Slopes) -> Flat:
        return _flat(clade_sum(self._stage.spec.cause_tree, slopes.profile), slopes.shared)

    def _split(self, flat: Flat) -> tuple[Tensor, Tensor]:
        profile, shared = self.state.profile_mean, self.state.shared_effect_mean
        first, second = flat.split([profile[0].numel(), shared[0].numel()], dim=1)
        return first.reshape(profile.shape), second.reshape(shared.shape)


def _means(state: State) -> Flat:
    return _flat(state.profile_mean, state.shared_effect_mean)


def _flat(*parts: Tensor) -> Flat:
    return torch.cat([part.flatten(1) for part in parts], dim=1)
