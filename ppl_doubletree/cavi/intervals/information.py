"""The observed information at a fit, by Louis's identity: what complete data would give, less what is missing.

A `Direction` maps the names of parameter blocks to perturbations, one per member of the batch:
"csmf" (the logs of the Gamma variables whose shares are the CSMFs), "stick" and "profile" (leaf logits),
and the effects "weight", "shared" and "tree". Dense effects are taken as known.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates import class_weights, profiles, symptom_effects
from ppl_doubletree.cavi.updates.assignments import add_evidence, assignments
from ppl_doubletree.cavi.updates.class_weights import WeightQuadratic
from ppl_doubletree.cavi.updates.dense_effects import DenseAnswerScores
from ppl_doubletree.cavi.updates.stand_ins import CsmfSpread
from ppl_doubletree.cavi.updates.sweep import Background
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.model.answers import shared_weights
from ppl_doubletree.model.diffusion import Quadratic, path_sum, solve
from ppl_doubletree.model.spec import Spec, TreeTensors
from ppl_doubletree.model.terms import SymptomCovariates

Direction = dict[str, Tensor]


class Shares(NamedTuple):
    """Each chunk's responsibilities, and how much of each moves with its score: under CAVI, all of it.

    `stick` has the logits at which they were found, if those are not the means.
    """

    responsibilities: Sequence[Tensor]
    movable: Sequence[Tensor]
    stick: Float[Tensor, "1 domain cause stick"] | None = None


class Linearised:
    """The deaths' log joint densities to first order around the means of one state."""

    def __init__(self, spec: Spec, state: State, chunks: Sequence[Chunk], shares: Shares | None = None) -> None:
        self.spec, self.state, self.chunks = spec, state, chunks
        if shares is None:
            found = [assigned.responsibility for assigned in assignments(spec, state, chunks, joint=True)]
            shares = Shares(found, found)
        self.responsibilities, self._movable, stick = shares
        self._profile = profiles.profile_logits(spec, state).mean
        self._stick = class_weights.stick_logits(spec, state).mean if stick is None else stick
        self._signs = class_weights.class_design(spec, 1)

    def counts(self) -> Float[Tensor, "1 domain stratum cause"]:
        total = torch.zeros_like(self.state.csmf)
        for chunk, share in self._parts():
            share = share * self.spec.from_csmf(chunk)[:, :, None, None]
            counts = chunk.tally(share, total[0, ..., 0].numel())
            total += counts.sum(2).transpose(1, 2).reshape(total.shape)
        return total

    def stick_information(self) -> WeightQuadratic:
        total: Any = None
        for chunk, share in self._parts():
            slope = self._stick_slope(chunk)
            precision = (0.25 - slope**2) * (chunk.pick(self._signs).abs().transpose(-1, -2) @ share)
            total = add_evidence(total, class_weights.collect_evidence(self.spec, chunk, precision, precision * 0))
        return total

    def profile_information(self) -> Quadratic | EffectQuadratic:
        total: Any = None if self.chunks else Quadratic(self._profile * 0, self._profile * 0)
        for chunk, share in self._parts():
            part: Quadratic | EffectQuadratic
            if self.spec.dense:
                signs, slope = self._dense_slope(chunk)
                by_block = einsum("btckn,btcknj->btckj", share, (0.25 - slope**2) * signs.abs())
                precision = chunk.pool(by_block)
                part = Quadratic(precision, precision * 0)
            elif self.spec.has_symptom_effects:
                part = symptom_effects.Answers(self.spec, chunk).evidence(
                    0.25 - self._answer_slope(chunk)[1] ** 2, share
                )
            else:
                observed = chunk.pool(block_product(share, chunk.design())).chunk(2, dim=-1)[1]
                part = Quadratic(observed * (0.25 - _slope(self._profile) ** 2), observed * 0)
            total = add_evidence(total, part)
        return total

    def missing(self, direction: Direction, onto: Sequence[str] = ()) -> Direction:
        """Multiply by the variance of the score over each death's cause and class; read the blocks `onto`, if given."""
        batch = len(next(iter(direction.values())))
        probe = {name: self.state.csmf.new_zeros(batch, *self.shape(name)) for name in onto} or direction
        probe = {name: value.detach().requires_grad_() for name, value in probe.items()}
        total = {name: torch.zeros_like(value) for name, value in probe.items()}
        for chunk, share in zip(self.chunks, self._movable, strict=True):
            if share.shape[2] * share.shape[3] == 1:
                continue
            with torch.enable_grad():
                probed = self._score_change(chunk, probe)
            flux = share * (self._score_change(chunk, direction) if onto else probed.detach())
            weight = chunk.weight.clamp(min=1)[:, :, None, None]
            if self._movable is not self.responsibilities:
                weight = share.sum((2, 3), keepdim=True).clamp(min=1e-30)
            flux -= share * (flux.sum((2, 3), keepdim=True) / weight)
            parts = torch.autograd.grad(probed, list(probe.values()), flux.sum_to_size(probed.shape), allow_unused=True)
            for name, part in zip(probe, parts, strict=True):
                total[name] += 0 if part is None else part
        return total

    def shape(self, block: str) -> tuple[int, ...]:
        state = self.state
        return {
            "csmf": state.csmf.shape[1:],
            "stick": self._stick.shape[1:],
            "weight": state.weight_effect_mean.shape[1:],
            "profile": self._profile.shape[1:],
            "shared": state.shared_effect_mean.shape[1:],
            "tree": (self.spec.n_causes, *state.tree_effect_mean.shape[2:]),
        }[block]

    def _parts(self) -> Iterator[tuple[Chunk, Tensor]]:
        return zip(self.chunks, self.responsibilities, strict=True)

    def _stick_slope(self, chunk: Chunk) -> Float[Tensor, "1 block candidate stick death"]:
        return _slope(class_weights.death_sticks(chunk, chunk.covariates, self._stick, self.state.weight_effect_mean))

    def _answer_slope(self, chunk: Chunk) -> tuple[symptom_effects.Features, symptom_effects.Logits]:
        design, means = (
            symptom_effects.features(self.spec, chunk),
            symptom_effects.effect_parts(self.spec, self.state)[0],
        )
        return design, _slope(symptom_effects.death_logits(chunk, design, *means))

    def _dense_slope(self, chunk: Chunk) -> tuple[Tensor, Float[Tensor, "1 block candidate klass death symptom"]]:
        logit = DenseAnswerScores(self.spec, self.state).mean_logits(chunk)
        return chunk.answers.to(logit.dtype)[:, :, None, None], _slope(logit)

    def _score_change(self, chunk: Chunk, direction: Direction) -> Float[Tensor, "batch block candidate #klass death"]:
        change: Any = 0
        if "csmf" in direction:
            change = chunk.look_up(direction["csmf"].flatten(1, 2).transpose(1, 2)[:, :, None])
        if "stick" in direction and self.spec.n_classes > 1:
            signs = chunk.pick(self._signs)[..., None]
            residual = signs / 2 - signs.abs() * self._stick_slope(chunk)[:, :, :, None]
            moved = class_weights.death_sticks(chunk, chunk.covariates, direction["stick"], direction["weight"])
            change = change + (residual * moved[:, :, :, None]).sum(4)
        if "profile" not in direction:
            return change
        if self.spec.dense:
            signs, slope = self._dense_slope(chunk)
            residual = (signs / 2 - signs.abs() * slope)[0]
            return change + einsum("btckj,tcknj->btckn", chunk.pick(direction["profile"]), residual)
        if not self.spec.has_symptom_effects:
            weights = shared_weights(direction["profile"], -direction["profile"] * _slope(self._profile))
            return change + block_product(chunk.pick(weights), chunk.design().transpose(-1, -2))
        design, slope = self._answer_slope(chunk)
        if chunk.uniform:
            moved = symptom_effects.death_logits(
                chunk, design, *map(direction.__getitem__, ("profile", "shared", "tree"))
            )
            return change + symptom_effects.Answers(self.spec, chunk).total(moved, -moved * slope)
        signs = chunk.answers.mT.to(slope.dtype)[0, :, :, None, None]
        residual = signs / 2 - signs.abs() * slope[0]
        change = change + einsum("btckj,tjckn->btckn", chunk.pick(direction["profile"]), residual)
        change = change + einsum(
            "btjn,tjckn->btckn", einsum("bjp,tjpn->btjn", direction["shared"], design[0]), residual
        )
        for term, direction_on_tree in enumerate(chunk.pick(direction["tree"]).unbind(-1)):
            change = (
                change + einsum("btcj,tjckn->btckn", direction_on_tree, residual) * design[0, :, 0, term, None, None]
            )
        return change


@dataclass(frozen=True)
class Complete:
    """The information with causes and classes known, priors included, for the blocks whose parts are given."""

    spec: Spec
    state: State
    concentration: Float[Tensor, "1 domain stratum cause"] | None
    sticks: WeightQuadratic | None
    profiles: Quadratic | EffectQuadratic | None
    spread: CsmfSpread | None = None  # under a changed prior, in place of the concentration

    @classmethod
    def of(cls, deaths: Linearised, with_profiles: bool, background: Background | None = None) -> "Complete":
        concentration, sticks = deaths.spec.csmf_prior + deaths.counts(), deaths.stick_information()
        if background is not None:
            concentration = concentration + background.counts
            sticks = sticks._replace(precision=sticks.precision + background.sticks.precision)
        information = deaths.profile_information() if with_profiles else None
        return cls(deaths.spec, deaths.state, concentration, sticks, information)

    def solve_blocks(self, force: Direction) -> Direction:
        """Divide by each block's own information, leaving out what couples one block to another."""
        spec, state, solved = self.spec, self.state, {}
        if self.concentration is not None and self.spread is not None:
            (mean, within, deviations), total = self.spread, state.csmf.sum(-1, keepdim=True)
            relative = (deviations / mean * (1 + 1 / total).sqrt()).flatten(1)
            shared = (force["csmf"].flatten(1) @ relative.T @ relative).view_as(force["csmf"])
            solved["csmf"] = force["csmf"] * within / mean * (1 + 1 / total) + shared
        elif self.concentration is not None:
            solved["csmf"] = force["csmf"] / self.concentration
        if self.sticks is not None:
            # A spike-and-slab increment stands here as the Gaussian of the same variance.
            prior = class_weights.prior_variance(spec, state) * class_weights.slab_probability(spec, state)[..., None]
            solved["stick"] = _on_tree(spec.domain_tree, prior, self.sticks.precision, force["stick"])
            solved["weight"] = _dense(self.sticks.gram, class_weights.effect_prior(spec, state), force["weight"])
        if self.profiles is not None:
            prior = profiles.prior_variance(spec, state)
            solved["profile"] = _on_tree(spec.cause_tree, prior, self.profiles.precision, force["profile"])
        if isinstance(self.profiles, EffectQuadratic):
            solved["shared"] = _dense(self.profiles.gram, symptom_effects.shared_prior(spec, state), force["shared"])
            prior = SymptomCovariates(spec).tree_prior(state.effect_tau)
            precision = self._tree_gram().diagonal(dim1=-2, dim2=-1)
            solved["tree"] = _on_tree(spec.cause_tree, prior, precision, force["tree"])
        return solved

    def coupling(self, direction: Direction) -> Direction:
        """Multiply by what `solve_blocks` leaves out."""
        product = {name: torch.zeros_like(value) for name, value in direction.items()}

        def couple(first: str, second: str, matrix: Tensor, axes: str) -> None:
            both, left, right = axes.split()
            product[first] += einsum(f"{both},b{right}->b{left}", matrix[0], direction[second])
            product[second] += einsum(f"{both},b{left}->b{right}", matrix[0], direction[first])

        if self.sticks is not None and self.spec.weight_effects:
            couple("stick", "weight", self.sticks.cross, "gcsp gcs csp")
        if isinstance(self.profiles, EffectQuadratic):
            on_tree = self._tree_gram()
            couple("profile", "shared", self.profiles.cross, "ckjp ckj jp")
            couple("profile", "tree", self.profiles.cross[..., : on_tree.shape[-1]], "ckjp ckj cjp")
            couple("tree", "shared", self.profiles.tree_gram, "cjpq cjp jq")
            couple("tree", "tree", on_tree.triu(1), "cjpq cjp cjq")
        return product

    def _tree_gram(self) -> Float[Tensor, "1 cause symptom term term"]:
        gram = self.profiles.tree_gram  # type: ignore[union-attr]
        return gram[..., : gram.shape[-2]]


def _slope(logit: Tensor) -> Tensor:
    """sigmoid(logit) - 1/2."""
    return torch.tanh(logit / 2) / 2


def _on_tree(tree: TreeTensors, prior: Tensor, precision: Tensor, force: Tensor) -> Tensor:
    return path_sum(tree, solve(tree, prior, Quadratic(precision, force)) * prior)


def _dense(gram: Tensor, prior: Tensor, force: Tensor) -> Tensor:
    matrix = gram[0] + torch.diag_embed((1 / prior).expand(gram.shape[:-1])[0])
    return torch.linalg.solve_ex(matrix, force.movedim(0, -1)).result.movedim(-1, 0)
