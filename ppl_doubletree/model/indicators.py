"""The patterns of the free slab indicators (s), and exact sums over them along the domain tree."""

from __future__ import annotations

import torch
from jaxtyping import Float, Int
from torch import Tensor, einsum
from torch.nn.functional import logsigmoid, pad

from ppl_doubletree.model.spec import Spec


def free_paths(spec: Spec) -> list[list[int]]:
    """For each domain, the nodes above it whose indicators are unknown, from the top down."""
    return [row.nonzero()[:, 0].tolist() for row in spec.domain_tree.ancestry.bool() & spec.slab_free]


class Patterns:
    """A domain sees only the indicators on its own path. Bit d of its pattern is the d-th free one from the top.

    A domain with a shorter path than the longest ignores the higher bits.
    """

    def __init__(self, spec: Spec) -> None:
        self.paths = free_paths(spec)
        self.depth = max(map(len, self.paths))
        patterns = torch.arange(2**self.depth, device=spec.device)
        self._on = (spec.domain_tree.ancestry * spec.slab_value).repeat(len(patterns), 1, 1)
        self._free = torch.zeros_like(self._on)
        for domain, path in enumerate(self.paths):
            for bit, node in enumerate(path):
                self._on[:, domain, node], self._free[:, domain, node] = (patterns >> bit) & 1, 1
        self._distinct = patterns[:, None] < torch.tensor([2 ** len(path) for path in self.paths], device=spec.device)

    def stick_logits(self, increment: Float[Tensor, "node cause stick"]) -> Float[Tensor, "pattern cause*domain stick"]:
        summed = self._on @ increment.flatten(1)
        return summed.unflatten(2, increment.shape[1:]).transpose(1, 2).flatten(1, 2)

    def chance(self, log_odds: Float[Tensor, "node cause"]) -> Float[Tensor, "pattern cause*domain"]:
        """The probability of each pattern, where the indicators are independent."""
        on, off = self._on * self._free, (1 - self._on) * self._free
        log_chance = on @ logsigmoid(log_odds) + off @ logsigmoid(-log_odds)
        return (log_chance.exp() * self._distinct[..., None]).mT.flatten(1)


class IndicatorSum:
    """For each cause, the sum over all free indicators but those of the `kept` nodes, in one pass up the tree.

    A state is a free node with a pattern of the path down to it. State 0 lies above them all, and the last is unused.
    """

    def __init__(self, spec: Spec, patterns: Patterns, kept: list[int]) -> None:
        def index(values: list[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.long, device=spec.device)

        self._spec, self._kept = spec, kept
        self._path = {node: path[: bit + 1] for path in patterns.paths for bit, node in enumerate(path)}
        self._first, outcomes = {}, list[int]()
        for node, path in self._path.items():
            self._first[node] = 1 + len(outcomes)
            outcomes += [node] * 2 ** (len(path) - 1) + [node + len(spec.slab_free)] * 2 ** (len(path) - 1)
        self._outcomes = index(outcomes)
        self._ends = index(
            [
                self._state(path, pattern) if pattern < 2 ** len(path) else len(outcomes) + 1
                for pattern in range(2**patterns.depth)
                for path in patterns.paths
            ]
        )
        self._steps = []
        for depth in range(patterns.depth, 0, -1):
            paths = [path for node, path in self._path.items() if len(path) == depth and node not in kept]
            half = 2 ** (depth - 1)
            triples = [
                (self._state(path[:-1], above), self._state(path, above), self._state(path, above + half))
                for path in paths
                for above in range(half)
            ]
            if triples:
                self._steps.append([index(list(column)) for column in zip(*triples, strict=True)])
        every = torch.arange(2 ** len(kept), device=spec.device)
        self._gather = spec.csmf_prior.new_zeros(len(outcomes) + 2, len(every))
        self._gather[0] = 1
        for node in kept:
            self._gather[self._first[node] + self.pattern_on(self._path[node], every), every] = 1

    def pattern_on(self, path: list[int], kept: Int[Tensor, "*shape"]) -> Int[Tensor, "*shape"]:
        """A path's pattern, read from a pattern of the kept nodes."""
        bits = (((kept >> self._kept.index(node)) & 1) << bit for bit, node in enumerate(path))
        return sum(bits, torch.zeros_like(kept))

    def up(
        self, evidence: Float[Tensor, "option cause pattern*domain"], log_odds: Float[Tensor, "node cause"]
    ) -> Float[Tensor, "option cause state"]:
        """Each state's log prior, plus the log evidence of the domains below it that no kept node lies between."""
        prior = logsigmoid(torch.cat([-log_odds, log_odds])).index_select(0, self._outcomes).T
        states = pad(prior, (1, 1)).expand(len(evidence), -1, -1).index_add(2, self._ends, evidence)
        for above, off, on in self._steps:
            states = states.index_add(
                2, above, torch.logaddexp(states.index_select(2, off), states.index_select(2, on))
            )
        return states

    def by_kept_pattern(self, states: Float[Tensor, "option cause state"]) -> Float[Tensor, "option cause kept"]:
        return einsum("ocs,sk->ock", states, self._gather)

    def down(
        self, states: Float[Tensor, "draw cause state"], kept: Int[Tensor, "draw cause"]
    ) -> Float[Tensor, "draw node cause"]:
        """Draw the other indicators, given the kept ones."""
        slab = self._spec.slab_value[:, None].repeat(len(kept), 1, self._spec.n_causes)
        for node, path in self._path.items():
            if node in self._kept:
                slab[:, node] = self.pattern_on([node], kept)
                continue
            above = sum((slab[:, u].long() << bit for bit, u in enumerate(path[:-1])), torch.zeros_like(kept))
            off = self._first[node] + above[..., None]
            log_odds = states.gather(2, off + 2 ** (len(path) - 1)) - states.gather(2, off)
            slab[:, node] = torch.bernoulli(log_odds[..., 0].sigmoid())
        return slab

    def _state(self, path: list[int], pattern: int) -> int:
        return self._first[path[-1]] + pattern if path else 0
