"""What a CAVI fit saves of its deaths, so that its second stage can run again on new ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.cavi.intervals.information import Linearised
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import unlabelled_marginals
from ppl_doubletree.cavi.updates.assignments import Classes, add_evidence, pass_over_deaths
from ppl_doubletree.cavi.updates.class_weights import prior_variance, stick_evidence
from ppl_doubletree.cavi.updates.summed_indicators import separate, settled, tilted
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic, shared_prior
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.packing import pack, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import terms_of


def for_resuming(stage: Stage, state: State, classes: Classes, cut: bool) -> xr.Dataset:
    """The state, and apart from each other what the labelled and the unlabelled deaths said."""
    first = sum(chunk.labelled for chunk in stage.chunks)
    labelled, unlabelled = (said_by(stage, state, classes, part) for part in (slice(first), slice(first, None)))
    information = Linearised(stage.spec, state, stage.chunks[: first if cut else None]).profile_information()
    return pack_state(stage, state, classes, labelled, unlabelled, information)


class Growth:
    """Makes room in saved tensors for the domains that have been attached since."""

    def __init__(self, old: Layout, problem: Problem) -> None:
        def positions(names: Callable[[Layout], Sequence[Any]]) -> list[int]:
            known = {name: position for position, name in enumerate(names(old))}
            return [known.get(name, -1) for name in names(problem.layout)]

        terms = terms_of(problem.spec)
        self._domains = positions(lambda layout: layout.domains)
        self._nodes = positions(lambda layout: layout.domain_tree.nodes)
        self._levels = positions(lambda layout: layout.domain_tree.level_names)
        self._features = positions(
            lambda layout: [(term, name) for term in terms for name in term.feature_names(layout)]
        )

    def state(self, spec: Spec, old: State) -> State:
        """A new domain starts at its prior."""
        state = old._replace(stick_tau=old.stick_tau[:, self._levels], slab_rate=old.slab_rate[:, self._levels])
        state = state._replace(
            slab_logit=_spread(old.slab_logit, 1, self._nodes),
            stick_mean=_spread(old.stick_mean, 1, self._nodes),
            stick_sigma2=_spread(old.stick_sigma2, 1, self._nodes, prior_variance(spec, state)),
            shared_effect_mean=_spread(old.shared_effect_mean, 2, self._features),
            shared_effect_sigma2=_spread(
                old.shared_effect_sigma2, 2, self._features, shared_prior(spec, state) if self._features else 0.0
            ),
            csmf=_spread(old.csmf, 1, self._domains, spec.csmf_prior),
        )
        if not old.sums_indicators or spec.slab_patterns is None:
            return separate(state)
        return settled(
            spec, tilted(state, Quadratic(self.by_domain(old.tilt_precision), self.by_domain(old.tilt_linear)))
        )

    def by_domain(self, old: Tensor) -> Tensor:
        return _spread(old, 1, self._domains)

    def background(self, old: Background) -> Background:
        return Background(self.by_domain(old.counts), Quadratic(*map(self.by_domain, old.sticks)))

    def information(self, old: Quadratic | EffectQuadratic) -> Quadratic | EffectQuadratic:
        if isinstance(old, Quadratic):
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


def said_by(stage: Stage, state: State, classes: Classes, part: slice) -> Background:
    if not stage.chunks[part]:
        nothing = state.csmf.new_zeros(1, stage.spec.n_domains, *state.stick_mean.shape[2:])
        return Background(torch.zeros_like(state.csmf), Quadratic(nothing, nothing))
    statistics = pass_over_deaths(stage.spec, state, stage.chunks[part], stage.joint, classes[part], False)
    return Background(statistics.counts, stick_evidence(state, statistics.sticks))


def add_backgrounds(first: Background, second: Background) -> Background:
    return Background(first.counts + second.counts, add_evidence(first.sticks, second.sticks))


def pack_state(
    stage: Stage, state: State, classes: Classes, labelled: Background, unlabelled: Background, information: Any
) -> xr.Dataset:
    records = {"state": state, "information": information}
    for name, said in (("labelled", labelled), ("unlabelled", unlabelled)):
        records |= {f"{name}_counts": said.counts, f"{name}_sticks": said.sticks}
    if not stage.joint:
        records["classes"] = unlabelled_marginals(stage, state, classes, over=2)
    return pack(**records)


def unpack_background(saved: xr.Dataset, name: str, spec: Spec) -> Background:
    return Background(unpack(saved, f"{name}_counts", spec), unpack(saved, f"{name}_sticks", spec, Quadratic))
