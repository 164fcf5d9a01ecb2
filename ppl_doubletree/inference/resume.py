"""The second stage of a CAVI fit, run again on new deaths from what the fit saved of the old ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.cavi.assignments import Classes, add_evidence, assignments, pass_over_deaths, with_fixed_profiles
from ppl_doubletree.cavi.chunks import make_chunks
from ppl_doubletree.cavi.class_weights import prior_variance, stick_evidence
from ppl_doubletree.cavi.information import Linearised
from ppl_doubletree.cavi.state import Evidence, State, n_shared_features
from ppl_doubletree.cavi.sweep import Background, Stage
from ppl_doubletree.cavi.symptom_effects import EffectEvidence, shared_prior
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.inference.linear_response import DIRECTIONS, Response
from ppl_doubletree.inference.stages import Progress, Schedule, with_classes
from ppl_doubletree.inference.summary import Summary
from ppl_doubletree.inference.variational import log_likelihoods, pack, summarise, unlabelled_marginals, unpack
from ppl_doubletree.model.build import Problem
from ppl_doubletree.model.problem import Spec
from ppl_doubletree.results.fit import Fit

_SETTLING_PASSES = 10


def for_resuming(stage: Stage, state: State, classes: Classes, cut: bool) -> xr.Dataset:
    """The state, and apart from each other what the labelled and the unlabelled deaths said."""
    first = sum(chunk.labelled for chunk in stage.chunks)
    labelled, unlabelled = (_said(stage, state, classes, part) for part in (slice(first), slice(first, None)))
    information = Linearised(stage.spec, state, stage.chunks[: first if cut else None]).profile_information()
    return _pack(stage, state, classes, labelled, unlabelled, information)


def resume(fit: Fit, problem: Problem, keep_csmf: bool, progress: Progress | None) -> Summary:
    """With the profiles, effects and variances fixed, the new deaths replace the unlabelled ones of their domains."""
    saved, grow = fit.groups["state"], Growth(fit.layout, problem)
    spec = replace(
        with_classes(problem.spec, fit.tables.sizes["class"]),
        class_count=unpack(fit.tables, "class_count", problem.spec).long()[None],
    )
    state = grow.state(spec, unpack(saved, "state", spec, State))
    labelled, earlier = (grow.background(_unpack(saved, name, spec)) for name in ("labelled", "unlabelled"))
    information = grow.information(
        unpack(saved, "information", spec, EffectEvidence if spec.has_symptom_effects else Evidence)
    )
    stays = torch.bincount(problem.observations.domain, minlength=spec.n_domains)[:, None, None] == 0
    others = Background(earlier.counts * stays, Evidence(*(part * stays for part in earlier.sticks)))
    background = _add(labelled, others)

    chunks = make_chunks(spec, [problem.observations], min(spec.n_causes, DIRECTIONS))
    stage = Stage(spec, with_fixed_profiles(spec, state, chunks), fit.options.joint, "none", False, background)
    classes, converged, response = _first_classes(fit, problem, stage, state), True, None
    if not keep_csmf:
        run = Schedule(fit.options, fit.settings, progress).run("Assigning causes", stage, state, classes)
        state, classes, converged = run.state, run.classes or classes, bool(run.converged)
        earlier = _add(others, _said(stage, state, classes, slice(None)))
        if fit.settings.correct_intervals and not fit.options.calibrate:
            response = Response(spec, state, chunks, True, background, information)
    summary = summarise(stage, state, classes, problem.observations, response)
    summary.groups["state"] = _pack(stage, state, classes, labelled, earlier, information)
    summary.warnings += response.warnings() if response else []
    if fit.options.calibrate:
        summary.log_likelihood = log_likelihoods(stage, state)
    if not converged:
        summary.warnings.append(ConvergenceWarning("The CSMFs had not settled. Fit again with a higher --max-sweeps."))
    return summary


class Growth:
    """Makes room in saved tensors for the domains that have been attached since."""

    def __init__(self, old: Layout, problem: Problem) -> None:
        new, spec = problem.layout, problem.spec
        self._domains = [old.domains.index(name) if name in old.domains else -1 for name in new.domains]
        old_nodes = old.domain_tree.nodes
        self._nodes = [old_nodes.index(name) if name in old_nodes else -1 for name in new.domain_tree.nodes]
        covariates, nodes, parents = n_shared_features(spec)
        offsets = [covariates + node - 1 if node > 0 else -1 for node in self._nodes[1 : nodes + 1]]
        after = covariates + sum(position >= 0 for position in offsets)
        self._features = [*range(covariates), *offsets, *range(after, after + parents)]
        old_levels = old.domain_tree.level_names
        self._levels = [old_levels.index(name) for name in new.domain_tree.level_names]

    def state(self, spec: Spec, old: State) -> State:
        """A new domain starts at its prior."""
        state = old._replace(stick_tau=old.stick_tau[:, self._levels], slab_rate=old.slab_rate[:, self._levels])
        return state._replace(
            slab_logit=_spread(old.slab_logit, 1, self._nodes),
            stick_mean=_spread(old.stick_mean, 1, self._nodes),
            stick_variance=_spread(old.stick_variance, 1, self._nodes, prior_variance(spec, state)),
            shared_effect_mean=_spread(old.shared_effect_mean, 2, self._features),
            shared_effect_variance=_spread(old.shared_effect_variance, 2, self._features, shared_prior(spec, state)),
            csmf=_spread(old.csmf, 1, self._domains, spec.csmf_prior),
        )

    def by_domain(self, old: Tensor) -> Tensor:
        return _spread(old, 1, self._domains)

    def background(self, old: Background) -> Background:
        return Background(self.by_domain(old.counts), Evidence(*map(self.by_domain, old.sticks)))

    def information(self, old: Evidence | EffectEvidence) -> Evidence | EffectEvidence:
        if isinstance(old, Evidence):
            return old
        names = ("cross", "gram", "shared_linear", "tree_gram")
        grown = old._replace(**{name: _spread(getattr(old, name), -1, self._features) for name in names})
        return grown._replace(gram=_spread(grown.gram, -2, self._features))


def _spread(old: Tensor, axis: int, positions: Sequence[int], fill: Tensor | float = 0.0) -> Tensor:
    """Take `positions` along an axis, with `fill` where a position is -1."""
    index = torch.tensor(positions, dtype=torch.long, device=old.device)
    shape = [1] * old.ndim
    shape[axis] = len(positions)
    return torch.where((index >= 0).view(shape), old.index_select(axis, index.clamp(min=0)), fill)


def _said(stage: Stage, state: State, classes: Classes, part: slice) -> Background:
    if not stage.chunks[part]:
        nothing = state.csmf.new_zeros(1, stage.spec.n_domains, *state.stick_mean.shape[2:])
        return Background(torch.zeros_like(state.csmf), Evidence(nothing, nothing))
    statistics = pass_over_deaths(stage.spec, state, stage.chunks[part], stage.joint, classes[part], False)
    return Background(statistics.counts, stick_evidence(state, statistics.sticks))


def _add(first: Background, second: Background) -> Background:
    return Background(first.counts + second.counts, add_evidence(first.sticks, second.sticks))


def _pack(
    stage: Stage, state: State, classes: Classes, labelled: Background, unlabelled: Background, information: Any
) -> xr.Dataset:
    records = {"state": state, "information": information}
    for name, said in (("labelled", labelled), ("unlabelled", unlabelled)):
        records |= {f"{name}_counts": said.counts, f"{name}_sticks": said.sticks}
    if not stage.joint:
        records["classes"] = unlabelled_marginals(stage, state, classes, over=2)
    return pack(**records)


def _unpack(saved: xr.Dataset, name: str, spec: Spec) -> Background:
    return Background(unpack(saved, f"{name}_counts", spec), unpack(saved, f"{name}_sticks", spec, Evidence))


def _first_classes(fit: Fit, problem: Problem, stage: Stage, state: State) -> Classes:
    """q(Y) q(Z) has local optima for each death, so a death of the fit goes on from the one that it had reached.

    Such a death has the same id and, given its saved q(Z), the same probabilities.
    """
    if stage.joint:
        return (None,) * len(stage.chunks)
    fresh = None
    for _ in range(_SETTLING_PASSES):
        fresh = tuple(own.classes for own in assignments(stage.spec, state, stage.chunks, False, fresh))
    classes = unlabelled_marginals(stage, state, fresh, over=2)
    position = (
        fit.tables.indexes["death"].get_indexer(problem.deaths.ids) if fit.tables.indexes["death"].is_unique else None
    )
    if position is not None and (position >= 0).any():
        saved = unpack(fit.groups["state"], "classes", stage.spec)[position]
        probability = unlabelled_marginals(stage, state, _by_chunk(stage, saved), over=3).cpu().numpy()
        same = (position >= 0) & (np.abs(probability - fit.tables.probability.values[position]).max(1) < 0.01)
        classes = torch.where(torch.tensor(same, device=saved.device)[:, None], saved, classes)
    return _by_chunk(stage, classes)


def _by_chunk(stage: Stage, classes: Tensor) -> Classes:
    return tuple(classes[chunk.rows].transpose(-1, -2)[:, :, None] for chunk in stage.chunks)
