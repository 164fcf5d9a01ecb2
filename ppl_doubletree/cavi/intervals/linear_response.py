"""CSMF covariances that allow for the unknown causes and for the uncertain profiles and class weights.

`docs/uncertainty.md` gives the method. Each solve is by conjugate gradients, so no matrix of all parameters is formed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, in_input_order
from ppl_doubletree.cavi.intervals.information import Complete, Direction, Linearised, Shares
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.subsample import sampled_chunks
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import assignments
from ppl_doubletree.cavi.updates.stand_ins import CsmfSpread
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec

DIRECTIONS = 40  # solved at a time
_TOLERANCE = 1e-4  # on the squared residual, relative; a variance errs by about as much
_MOST_STEPS = 100
_SURE, _SLIGHT_PART = 0.99, 0.002
# Where the fit is not at a peak of the posterior, the profiles' information is raised by these factors in turn.
_STIFFNESS = (1.0, 1.1, 1.3, 2.0, 10.0, 1e3, 1e6)


def dirichlet_covariance(concentration: Float[Tensor, "*batch cause"]) -> Float[Tensor, "*batch cause cause"]:
    """Mean-field's own covariance, which takes the assigned causes as known."""
    total = concentration.sum(-1, keepdim=True)
    mean = concentration / total
    return (torch.diag_embed(mean) - mean[..., None] * mean[..., None, :]) / (total[..., None] + 1)


def response_chunks(stage: Stage, state: State, deaths: Observations, seed: int) -> list[Chunk]:
    """The deaths that a `Response` reads. Of very many it takes a sample, by their likeliest cause and class.

    Some are always taken: a labelled one whose class is in doubt, and one that carries much of a rare cause.
    """
    spec, batch = stage.spec, min(stage.spec.n_causes, DIRECTIONS)
    if not spec.plan.correction_deaths:
        return make_chunks(spec, [deaths], batch)
    found, counts = [], state.csmf.flatten(1, 2).mT[:, :, None]
    for chunk, assigned in zip(stage.chunks, assignments(spec, state, stage.chunks, joint=True), strict=True):
        chance, cell = assigned.responsibility.flatten(2, 3).max(2)
        part = (assigned.responsibility.sum(3, keepdim=True) / chunk.look_up(counts)).amax((2, 3))
        found.append(torch.stack([cell, chance < _SURE if chunk.labelled else part > _SLIGHT_PART], dim=2))
    cell, spared = to_numpy(in_input_order(stage.chunks, found, 0)).T
    cause = to_numpy(deaths.cause)
    kind = np.where(cause < 0, -1 - cell, cause * spec.n_classes + cell)
    sample = sampled_chunks(spec, deaths, kind, spec.plan.correction_deaths, seed, batch, spared > 0)
    return sample if spec.likelihoods else converted(sample, torch.float32)


class Response:
    """The linear response of one fit's CSMFs. Without `cut`, the profiles respond to the unlabelled deaths too.

    Where the labelled deaths are not at hand, `background` and `saved` stand for them. EP gives its own `shares`.
    A changed prior gives the CSMFs a `spread`, which may tie the domains together.
    """

    def __init__(
        self,
        spec: Spec,
        state: State,
        chunks: Sequence[Chunk],
        cut: bool,
        background: Background | None = None,
        saved: Quadratic | EffectQuadratic | None = None,
        shares: Shares | None = None,
        spread: CsmfSpread | None = None,
    ) -> None:
        self._dtype = spec.dtype
        if (dtype := chunks[0].weight.dtype) != spec.dtype:  # a sample's own error is far above float32's
            spec, state, background, saved, spread = converted((spec, state, background, saved, spread), dtype)
        self._deaths = Linearised(spec, state, chunks, converted(shares, dtype))
        self._complete = replace(Complete.of(self._deaths, not cut, background), spread=spread)
        self._first_stage: tuple[Linearised, Complete] | None = None
        self._effects = ("shared", "tree") if spec.has_solved_effects else ()
        self.stiffness, self._settled = 1.0, True
        if cut:
            labelled = Linearised(spec, state, [chunk for chunk in chunks if chunk.labelled])
            saved = saved or (None if labelled.chunks else labelled.profile_information())
            if saved is None:
                self._first_stage = labelled, replace(Complete.of(labelled, True), concentration=None)
            else:
                self._first_stage = labelled, Complete(spec, state, None, None, saved)

    def covariance(self, domain: int) -> Float[Tensor, "stratum cause stratum cause"]:
        """The covariance of one domain's CSMFs."""
        shape = self._deaths.state.csmf.shape[2:]
        if self._complete.spread is None:
            return self._covariance([domain]).view(*shape, *shape)
        domains, whole = self.of_all_targets
        return whole.view(2 * (len(domains), *shape))[domains.index(domain), :, :, domains.index(domain)]

    @cached_property
    def of_all_targets(self) -> tuple[list[int], Float[Tensor, "entry entry"]]:
        """The domains with unlabelled deaths, and the covariance of all their CSMFs."""
        unlabelled = [chunk.domain[chunk.rows >= 0] for chunk in self._deaths.chunks if not chunk.labelled]
        domains = torch.cat(unlabelled).unique().tolist()
        return domains, self._covariance(domains)

    def _covariance(self, domains: list[int]) -> Float[Tensor, "entry entry"]:
        concentration = self._deaths.state.csmf[0, domains].flatten(0, 1)
        total = concentration.sum(-1)[:, None, None]
        # The derivatives of the CSMFs, scaled so that known causes give the Dirichlet's covariance exactly.
        slopes = torch.block_diag(*(dirichlet_covariance(concentration) * (total * (total + 1)).sqrt()))
        responses, forces, reactions = [], [], []
        for rows in slopes.split(DIRECTIONS):
            force = self._zeros(self._complete, len(rows))
            force["csmf"][:, domains] = rows.view(len(rows), len(domains), -1, concentration.shape[1])
            response = self._solve(self._deaths, self._complete, force)
            responses.append(response["csmf"][:, domains].flatten(1))
            if self._first_stage is not None:
                # The second stage's answer moves with the profiles, whose error the first stage knows.
                force = self._zeros(self._first_stage[1], len(rows))
                force |= self._deaths.missing(response, onto=("profile", *self._effects))
                forces.append(_flat(force))
                reactions.append(_flat(self._solve(*self._first_stage, force), force))
        covariance = torch.cat(responses) @ slopes.T
        if forces:
            covariance += torch.cat(reactions) @ torch.cat(forces).T
        return ((covariance + covariance.T) / 2).to(self._dtype)

    def _zeros(self, complete: Complete, batch: int) -> Direction:
        blocks = [
            *(() if complete.concentration is None else ("csmf",)),
            *(() if complete.sticks is None else ("stick", "weight")),
            *(() if complete.profiles is None else ("profile", *self._effects)),
        ]
        return {name: complete.state.csmf.new_zeros(batch, *self._deaths.shape(name)) for name in blocks}

    def warnings(self) -> list[Warning]:
        if self.stiffness == 1 and self._settled:
            return []
        return [
            FitWarning(
                "The intervals may be too narrow: the fit is not at a sharp peak of the posterior, so their correction "
                "allows for only part of the profiles' uncertainty. Try fewer classes, or --joint."
            )
        ]

    def _solve(self, deaths: Linearised, complete: Complete, force: Direction) -> Direction:
        for stiffness in _STIFFNESS:
            solution, settled = _conjugate_gradients(deaths, complete, force, stiffness)
            if settled is not None:
                break
        self.stiffness, self._settled = max(self.stiffness, stiffness), self._settled and bool(settled)
        return solution


def _conjugate_gradients(
    deaths: Linearised, complete: Complete, force: Direction, stiffness: float
) -> tuple[Direction, bool | None]:
    """Solve (complete - missing) x = force, preconditioned by the blocks of `complete`.

    Also says whether it converged, or None if the matrix proved not to be positive definite.
    """
    sizes = [value[0].numel() for value in force.values()]
    residual = _flat(force)
    scale = _flat({name: torch.full_like(part[:1], 1 if name == "csmf" else stiffness) for name, part in force.items()})

    def split(flat: Tensor) -> Direction:
        return {
            name: part.view(len(flat), *force[name].shape[1:])
            for name, part in zip(force, flat.split(sizes, 1), strict=True)
        }

    def precondition(flat: Tensor) -> Tensor:
        return _flat(complete.solve_blocks(split(flat)), force) / scale

    solution, direction = torch.zeros_like(residual), precondition(residual)
    stiff_part = residual  # the preconditioner times the direction, which the recurrence gives for free
    size = (residual * direction).sum(1, keepdim=True)
    goal, rows = _TOLERANCE * size + torch.finfo(size.dtype).tiny, torch.arange(len(size), device=size.device)
    for _ in range(_MOST_STEPS):
        # A direction that has converged leaves the batch.
        active = (size > goal[rows])[:, 0].nonzero()[:, 0]
        rows, size, residual, direction, stiff_part = (
            by_direction[active] for by_direction in (rows, size, residual, direction, stiff_part)
        )
        if not len(rows):
            return split(solution), True
        named = split(direction)
        product = stiff_part + _flat(complete.coupling(named), force) - _flat(deaths.missing(named), force)
        curvature = (direction * product).sum(1, keepdim=True)
        if bool((curvature <= 0).any()):
            return split(solution), None
        solution[rows] += size / curvature * direction
        residual = residual - size / curvature * product
        steepest = precondition(residual)
        size, last_size = (residual * steepest).sum(1, keepdim=True), size
        direction, stiff_part = (
            steepest.addcmul_(size / last_size, direction),
            residual.addcmul(size / last_size, stiff_part),
        )
    return split(solution), False


def _flat(direction: Direction, order: Direction | None = None) -> Float[Tensor, "batch parameter"]:
    return torch.cat([direction[name].flatten(1) for name in order or direction], dim=1)
