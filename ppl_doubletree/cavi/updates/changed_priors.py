"""The factors of the blocks in which a researcher's Pyro model differs from the built-in one.

A block never sees a death. It takes the evidence about its built-in sites, fits a Gaussian factor to its unknowns, and
hands back a stand-in prior for each of those sites, under which the closed forms go on. This module loads Pyro.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree import combinations
from ppl_doubletree.cavi.updates.gaussian_factor import Gaussian, GaussianFactor, Points
from ppl_doubletree.cavi.updates.site_evidence import first_stand_in, site_of, with_stand_ins
from ppl_doubletree.cavi.updates.stand_ins import CsmfSpread, DirichletSite, GaussianSite, Prior, Site
from ppl_doubletree.errors import ConvergenceWarning, FitWarning, InputError
from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.changes import Block, UnconstrainedTrace, find_blocks
from ppl_doubletree.model.devices import eigh
from ppl_doubletree.model.model_check import check_model
from ppl_doubletree.model.new_sites import draws_to_keep, named_axes, with_new_sites
from ppl_doubletree.model.packing import pack_stand_ins
from ppl_doubletree.model.prior_trace import Model
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.sites import normal_priors
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import effects_of
from ppl_doubletree.settings import Settings

# The move in a turn, in posterior sds, at which a block has settled. One with few draws errs by more than that anyway.
_SETTLED, _ROUGHLY_SETTLED = 0.01, 0.03
_FIRST_STEPS, _STEPS_A_TURN, _LAST_STEPS = 25, 4, 300
_DAMPING, _LEAST_STEP = 0.8, 0.1
_FEWEST_PAIRS, _USUAL_PAIRS = 4, 64
_ELEMENTS = 2**17  # draws times entries, beyond which a factor takes no more draws than it needs
_FULL_ELEMENTS = 2**21  # the same, beyond which its unknowns are independent


class BlockFactor:
    """One block's Gaussian factor. `sites` has its built-in sites, once the deaths have said something of them."""

    def __init__(self, block: Block, seed: int) -> None:
        self.names = _built_in_sites(block)
        self._conjugate = set(block.conjugate) & set(self.names)
        self.block, self.sites = block.without(self._conjugate), dict[str, Site]()
        size, spec = self.block.size, block.spec
        entries = size + sum(int(np.prod(site_shape(spec, name))) for name in self.names)
        run = self.block.run(spec.csmf_prior.new_zeros(size))
        # With no new site to tie them, the entries of a prior over single numbers stay independent.
        apart = not block.added and all(_is_entrywise(run, name) for name in block.unknowns)
        full = not (apart and size) and size <= spec.plan.full_factor and 2 * size * entries <= _FULL_ELEMENTS
        pairs = min(max(_USUAL_PAIRS, 2 * size * full), max(_ELEMENTS // max(2 * entries, 1), _FEWEST_PAIRS))
        self.factor = GaussianFactor(spec.csmf_prior.new_zeros(size), full, max(pairs, 3 * size * full // 2), seed)
        self.tolerance = _SETTLED if full or pairs >= _USUAL_PAIRS else _ROUGHLY_SETTLED
        self._longest = _DAMPING if size else 1.0  # with no unknowns, the prior is its own stand-in
        self.step, self.moved, self._move = self._longest, np.inf, spec.csmf_prior.new_zeros(0)
        self._batched, self._last = True, (self._move, dict[str, Prior]())

    def hear(self, name: str, site: Site) -> None:
        self.sites[name] = site.for_points() if isinstance(site, GaussianSite) and name not in self._conjugate else site

    def ascend(self, steps: int) -> None:
        self.factor.ascend(self._log_density, steps, self.tolerance**2 / 8)
        if not bool(self.factor.elbo.isfinite()):
            raise InputError(
                f"The prior of {', '.join(self.block.sites)} or its gradient is not finite. The fit begins "
                "near the middle of each site's support. Look for a log or a root of 0, or for a NaN in its data."
            )

    def record(self, moves: list[Float[Tensor, "group entry"]]) -> None:
        """Note how far a turn moved, in tolerances. Stand-ins that swing to and fro take shorter steps."""
        sizes = [float(move.square().mean(1).max().sqrt()) for move in moves]
        self.moved = max(*sizes, (2 * self.factor.remaining) ** 0.5) / self.tolerance
        last, self._move = self._move, torch.cat([move.flatten() for move in moves])
        swings = last.shape == self._move.shape and bool(last @ self._move < 0)
        self.step = max(self.step * 0.7, _LEAST_STEP) if swings else min(self.step * 1.2, self._longest)

    def priors(self) -> dict[str, Prior]:
        """Each built-in site's prior, at each of the factor's points."""
        if not torch.equal(self._last[0], points := self.factor.points):
            self._log_density(points)
        return self._last[1]

    def at(self, points: Points, read: Callable[[UnconstrainedTrace], Any]) -> Any:
        """What `read` takes from a run at each point, stacked. A model that `vmap` cannot run takes them in turn."""
        if self._batched:
            try:
                return torch.vmap(lambda point: read(self.block.run(point)))(points)
            except RuntimeError:
                self._batched = False
        return torch.utils._pytree.tree_map(lambda *each: torch.stack(each), *map(read, map(self.block.run, points)))

    def _log_density(self, points: Points) -> Float[Tensor, "draw"]:
        def read(run: UnconstrainedTrace) -> tuple[Tensor, dict[str, Prior]]:
            priors = {name: site.read(run, name, name in self._conjugate) for name, site in self.sites.items()}
            return self.block.log_prior(run), priors

        total, priors = self.at(points, read)
        priors = {name: tuple(part.to(points.dtype) for part in prior) for name, prior in priors.items()}
        self._last = points.detach(), {name: tuple(part.detach() for part in prior) for name, prior in priors.items()}
        return sum((site.log_ratio(priors[name]) for name, site in self.sites.items()), total)


class ChangedPriors:
    """All changed blocks of one fit. `update` is their turn, and `reported` adds them to its summary.

    `moved` is the last turn's largest move, in tolerances, and `elbo` is what the blocks add to the closed forms'.
    """

    def __init__(
        self, model: Model, spec: Spec, observations: Observations, settings: Settings, warm: bool = False
    ) -> None:
        with seeded(settings.seed, spec.device):
            check_model(model, spec, observations)
        self._spec, self._settings, self.moved = spec, settings, np.inf
        self.factors = [BlockFactor(block, settings.seed) for block in find_blocks(model, spec, observations)]
        changed = {name for factor in self.factors for name in factor.block.changed}
        beyond_reach = changed & {*spec.likelihood_axes, *effects_of(spec)} - normal_priors(spec).keys()
        found = {"changed_term": bool(beyond_reach), "started_count_prior": warm and "extra_classes" in self.names}
        combinations.check({"method": settings.method, **found})
        self._stand_ins: dict[str, Any] = {}
        self._elbos: dict[BlockFactor, Tensor] = {}
        self._widened: dict[BlockFactor, Gaussian] = {}

    @property
    def names(self) -> set[str]:
        """The built-in sites that need evidence."""
        return {name for factor in self.factors for name in factor.names}

    @property
    def waiting(self) -> set[str]:
        """Those that still have their built-in priors."""
        return self.names - self._stand_ins.keys()

    @property
    def settled(self) -> bool:
        return self.moved < 1

    @property
    def nearly_settled(self) -> bool:
        return self.moved < 2

    @property
    def elbo(self) -> Tensor | float:
        return sum(self._elbos.values())

    def update(self, spec: Spec, evidence: Mapping[str, Any]) -> Spec:
        """The spec with new stand-ins for the sites that have `evidence`, in the forms that `site_of` takes.

        At its first turn, a block is given `spec.variances`, and those of its sites are learned no further.
        """
        if "profile_logit" in evidence:
            evidence = {"profile_increment": evidence["profile_logit"], **evidence}
        self.moved = 0.0
        for factor in self.factors:
            if not (told := [name for name in factor.names if name in evidence]):
                continue
            if first := not factor.sites:
                factor.block = replace(factor.block, spec=replace(self._spec, variances=spec.variances))
            for name in told:
                if name not in self._stand_ins:
                    self._stand_ins[name] = first_stand_in(spec, name, evidence[name], normal_priors(spec))
                factor.hear(name, site_of(spec, name, self._stand_ins[name], evidence[name]))
            factor.ascend(_FIRST_STEPS if first else _STEPS_A_TURN)
            priors, self._elbos[factor] = factor.priors(), factor.factor.elbo
            moves = []
            for name in told:
                site = factor.sites[name]
                self._stand_ins[name], move = site.match(priors[name], factor.step)
                self._elbos[factor] = self._elbos[factor] - site.log_ratio(site.as_prior(self._stand_ins[name]))[0]
                moves.append(move)
            factor.record(moves)
            self.moved = max(self.moved, factor.moved)
        return with_stand_ins(spec, self._stand_ins, normal_priors(spec))

    def class_count_prior(self, evidence: Float[Tensor, "option cause"]) -> Float[Tensor, "option cause"]:
        """The log prior that stands in for each cause's number of classes, given the log evidence for each number."""
        for _ in range(_LAST_STEPS // _STEPS_A_TURN):
            self.update(self._spec, {"extra_classes": evidence - evidence.amax(0)})
            if self.settled:
                break
        return self._stand_ins["extra_classes"]

    def csmf_spread(self) -> CsmfSpread | None:
        """None if the CSMFs have their built-in prior, or if there are too few draws to tell their covariance."""
        factor = self._of_csmf()
        if factor is None or not factor.factor.q.full:
            return None
        site = factor.sites["csmf"]
        assert isinstance(site, DirichletSite)
        return site.spread(factor.priors()["csmf"])

    def widen(self, domains: list[int], covariance: Float[Tensor, "entry entry"]) -> None:
        """Allow for the unknown causes in the new sites too, given the corrected covariance of these domains' CSMFs.

        The deaths bear on the new sites only through the CSMFs, so the regression on those stays as it is.
        """
        factor, spread = self._of_csmf(), self.csmf_spread()
        if factor is None or spread is None or not factor.block.size:
            return
        noise, unit, raw = factor.factor.noise, spread.mean[domains].flatten().rsqrt(), spread.covariance(domains)
        values, vectors = eigh(raw * unit * unit[:, None])
        kept, vectors = values > torch.finfo(raw.dtype).eps ** 0.5 * values.max(), vectors * unit[:, None]
        inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T
        slopes = noise.T @ spread.deviations[:, domains].flatten(1) @ inverse / len(noise) ** 0.5
        self._widened = {factor: factor.factor.q.widened(slopes @ (covariance - raw) @ slopes.T)}

    def reported(self, problem: Problem, summary: PosteriorSummary, spec: Spec) -> PosteriorSummary:
        """The summary with draws of the new sites, and with the stand-ins that a saved fit predicts by."""
        generator, found = np.random.default_rng([self._settings.seed, 6]), list[Warning]()
        for factor in self.factors:
            if not (factor.block.added or factor.sites):
                continue
            if not factor.sites:
                factor.ascend(_LAST_STEPS)
            run, q = factor.block.run(factor.factor.q.mean), self._widened.get(factor, factor.factor.q)
            names = [name for name in factor.block.added if _is_value(run, name)]
            if names:
                count = draws_to_keep(self._settings.draws, sum(run.values[name].numel() for name in names))
                draws = factor.at(q.draw(count, generator), partial(_values, names=names))
                draws = {name: values.to(spec.dtype)[None] for name, values in draws.items()}
                summary = with_new_sites(summary, problem, draws, named_axes(run))
            found += _findings(factor)
        blocks = [
            {"sites": list(factor.block.changed), "unknowns": factor.block.size, "full": factor.factor.q.full}
            for factor in self.factors
        ]
        return summary.extended(
            groups={"stand_ins": pack_stand_ins(spec, "csmf" in self.names)},
            diagnostics={"changed_blocks": blocks},
            warnings=found,
        )

    def _of_csmf(self) -> BlockFactor | None:
        return next((factor for factor in self.factors if "csmf" in factor.sites), None)


def _built_in_sites(block: Block) -> list[str]:
    """Those through which the deaths see the block."""
    spec, sites = block.spec, set(block.sites)
    if "profile_logit" in block.changed:
        sites -= {"profile_increment"}
    known = ["csmf", "extra_classes", *normal_priors(spec)] + ["slab"] * (spec.any_slab_free and spec.n_classes > 1)
    known += ["profile_logit"] * ("profile_logit" in block.changed)
    return [name for name in known if name in sites and all(site_shape(spec, name))]


def _is_entrywise(run: UnconstrainedTrace, name: str) -> bool:
    return run.family(name) is not None and not run.family(name).event_shape


def _is_value(run: UnconstrainedTrace, name: str) -> bool:
    """A `pyro.factor`, or an observation, has nothing to report."""
    return not run.sites[name]["is_observed"] or bool(run.sites[name]["infer"].get("_deterministic"))


def _values(run: UnconstrainedTrace, names: list[str]) -> dict[str, Tensor]:
    return {name: run.values[name] for name in names}


def _findings(factor: BlockFactor) -> list[Warning]:
    found: list[Warning] = []
    if not factor.sites and factor.factor.remaining > factor.tolerance**2:
        found.append(ConvergenceWarning(f"The factor of {', '.join(factor.block.sites)} had not settled."))
    if "extra_classes" in factor.sites and factor.block.added:
        found.append(
            FitWarning(
                f"{', '.join(factor.block.added)} were learned from CAVI's evidence for each number of classes, which "
                "can be far off where a cause has few deaths. Check them with --method gibbs."
            )
        )
    if "csmf" in factor.sites and not factor.factor.q.full:
        found.append(
            FitWarning(
                f"The prior of the CSMFs has {factor.block.size:,} unknowns, too many for their covariance to be "
                "fitted, so the intervals may be too narrow. Use --method gibbs, or a prior with fewer unknowns."
            )
        )
    return found
