"""Sections 2 and 3 of the paper: what is given, and the generative model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from jaxtyping import Bool, Float, Int
from pyro.distributions import Bernoulli, Beta, Categorical, Dirichlet, Normal
from pyro.ops.indexing import Vindex
from torch import Tensor, einsum
from torch.nn.functional import pad


class WeightedTree(NamedTuple):
    """A rooted weighted tree (Section 2.1), whose node 0 is the root.

    `ancestry[v, u]` is 1 if node u is on the path from the root to leaf v. So row v marks the paper's a(v), and
    column u marks the leaves in d(u). `w[u]` is the length of the edge above u, and `level[u]` is l_u.
    """

    ancestry: Float[Tensor, "leaf u"]
    w: Float[Tensor, "u"]
    level: Int[Tensor, "u"]

    @classmethod
    def of(cls, parents: Sequence[int]) -> WeightedTree:
        """From each node's parent, with -1 for the root's. Leaves are numbered in the order of their nodes.

        Every edge has length 1. The root is level 0, and all other nodes are level 1.
        """
        if parents[0] != -1 or not all(0 <= parent < u for u, parent in enumerate(parents) if u):
            raise ValueError(f"The root comes first, with parent -1, and each node after its parent: not {parents}.")
        paths = torch.eye(len(parents), dtype=torch.float64)
        for u in range(1, len(parents)):
            paths[u] += paths[parents[u]]
        leaves = [u for u in range(len(parents)) if u not in parents]
        return cls(paths[leaves], paths.new_ones(len(parents)), torch.arange(len(parents)).clamp(max=1))

    @property
    def L(self) -> int:
        """The number of levels."""
        return int(self.level.max()) + 1

    def variance(self, tau: Float[Tensor, "l"]) -> Float[Tensor, "u"]:
        """The prior variance of each node's increment, tau_(l_u) w_u."""
        return tau[self.level] * self.w


@dataclass(frozen=True)
class Given:
    """The data and the fixed hyperparameters of Algorithm 1.

    The paper writes its formulas for one target domain, 0, whose causes are all unknown. Here, as in its paragraph
    on software, any death's cause may be unknown: read "D_i = 0" as `unlabelled[i]`.

    The `fixed_` tensors are NaN wherever the quantity is to be learned. The root's indicator is always fixed at 1,
    and fixing the others gives the paper's comparisons: complete pooling, no pooling and known groups of domains.
    """

    X: Float[Tensor, "i j"]  # the answers: 1 for yes, 0 for no, NaN if missing
    Y: Int[Tensor, "i"]  # the causes, as leaves of the cause tree: -1 if unknown
    D: Int[Tensor, "i"]  # the domains, as leaves of the domain tree
    domain_tree: WeightedTree
    cause_tree: WeightedTree
    K: int
    d: Float[Tensor, "g c"]  # the Dirichlet prior of pi
    ab: Float[Tensor, "c l 2"]  # the Beta prior of rho, as pairs (a, b)
    fixed_s: Float[Tensor, "u"]
    fixed_tau: Float[Tensor, "l"]
    fixed_tau_star: Float[Tensor, "l"]

    @classmethod
    def of(cls, X: Any, Y: Any, D: Any, domain_tree: WeightedTree, cause_tree: WeightedTree, K: int = 2) -> Given:
        """From arrays or lists, with uniform priors and nothing fixed. Change those with `dataclasses.replace`."""
        X, Y, D = (torch.tensor(np.asarray(values, dtype=float)) for values in (X, Y, D))
        G, C = len(domain_tree.ancestry), len(cause_tree.ancestry)
        if not (X.ndim == 2 and Y.shape == D.shape == X.shape[:1] and ((X == 0) | (X == 1) | X.isnan()).all()):
            raise ValueError("X needs a row of 1, 0 or NaN for each death, and Y and D an entry for each.")
        if not (torch.isin(Y, torch.arange(-1, C)).all() and torch.isin(D, torch.arange(G)).all() and K >= 1):
            raise ValueError(f"Y must be one of -1 (unknown) to {C - 1}, D one of 0 to {G - 1}, and K at least 1.")
        s, tau, tau_star = (X.new_full((n,), torch.nan) for n in (len(domain_tree.w), domain_tree.L, cause_tree.L))
        s[0] = 1
        d, ab = X.new_ones(G, C), X.new_ones(C, domain_tree.L, 2)
        return cls(X, Y.long(), D.long(), domain_tree, cause_tree, K, d, ab, s, tau, tau_star)

    @cached_property
    def X_star(self) -> Float[Tensor, "i j"]:
        """X* = 2 X - 1. It is 0 where the answer is missing, which drops that answer from a sum."""
        return (2 * self.X - 1).nan_to_num()

    @cached_property
    def answered(self) -> Float[Tensor, "i j"]:
        """1 if death i answered symptom j. Row i marks the paper's J_i, and column j its I_j."""
        return self.X_star.abs()

    @cached_property
    def in_domain(self) -> Float[Tensor, "i g"]:
        """1 if D_i = g."""
        return torch.eye(len(self.d)).to(self.d)[self.D]

    @property
    def unlabelled(self) -> Bool[Tensor, "i"]:
        """The deaths whose causes are unknown."""
        return self.Y < 0

    @property
    def free(self) -> Bool[Tensor, "u"]:
        """The nodes of the domain tree whose indicators are not fixed."""
        return self.fixed_s.isnan()


def model(given: Given, tau: Float[Tensor, "l"], tau_star: Float[Tensor, "l"]) -> None:
    """The joint distribution (15), at the prior variances tau and tau*. It broadcasts over leading axes."""
    domains, causes = given.domain_tree, given.cause_tree
    (N, J), C, K = given.X.shape, len(causes.ancestry), given.K

    # The cause-specific mortality fractions.
    pi = pyro.sample("pi", Dirichlet(given.d).to_event(1))  # (12)

    # The class weights: spike-and-slab increments add up along the domain tree, and break a stick.
    rho = pyro.sample("rho", Beta(given.ab[..., 0], given.ab[..., 1]).to_event(2))  # (11)
    s = pyro.sample("s", Bernoulli(torch.where(given.free, rho[..., domains.level], given.fixed_s)).to_event(2))  # (10)
    sd = domains.variance(tau).sqrt()[:, None].expand(C, -1, K - 1)
    alpha = pyro.sample("alpha", Normal(0, sd).to_event(3))  # (9)
    eta = einsum("gu,...cum->...cgm", domains.ancestry, s[..., None] * alpha)  # (7), (8)
    lambda_ = pad(eta.sigmoid(), (0, 1), value=1) * pad((-eta).sigmoid().cumprod(-1), (1, 0), value=1)  # (6)

    # The profiles: Gaussian increments add up along the cause tree.
    sd = causes.variance(tau_star).sqrt()[:, None, None].expand(-1, J, K)
    gamma = pyro.sample("gamma", Normal(0, sd).to_event(3))  # (14)
    beta = einsum("cu,...ujk->...cjk", causes.ancestry, gamma)  # (13)

    # The deaths. Pyro calls the causes that are not known "Y_unobserved".
    with pyro.plate("i", N):
        known: Any = ~given.unlabelled
        Y = pyro.sample("Y", Categorical(Vindex(pi)[..., given.D, :]), obs=given.Y.clamp(min=0), obs_mask=known)  # (1)
        Z = pyro.sample("Z", Categorical(Vindex(lambda_)[..., Y, given.D, :]))  # (2)
        answers = Bernoulli(logits=Vindex(beta)[..., Y, :, Z]).mask(~given.X.isnan())
        pyro.sample("X", answers.to_event(1), obs=given.X.nan_to_num())  # (3)
