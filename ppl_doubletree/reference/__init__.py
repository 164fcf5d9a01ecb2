"""The paper on plain tensors, to be read beside it.

Wu, Li, Chen and Li, "Tree-informed Bayesian multi-source domain adaptation" (arXiv:2112.10978).

    model.py   Sections 2 and 3: what is given, and the generative model as a Pyro program
    elbo.py    Section 4 and Appendix C: the variational family, its moments, and the bound
    steps.py   Algorithm 1 and Appendix A: one function for each step

Numbers such as (7) and (A3) are the paper's equations. A tensor has its symbol's name, and the symbol's superscripts
and then its subscripts as axes: alpha_k^(c,u) is `alpha[c, u, k]`. The indices, which count from 0, are

    i  death        c  cause         g  domain       u  node of a tree
    j  symptom      k  class         m  stick        l  level of a tree's nodes

where K classes have K - 1 sticks, and the paper's domain 0 is any with unknown causes.
This folder imports nothing from the rest of the package, so a copy of it runs. `usage.py` only adds to `help`.

Examples:
    The other examples go on from these three deaths, in two domains and with two causes.

    >>> from ppl_doubletree import reference
    >>> pair = reference.WeightedTree.of([-1, 0, 0])
    >>> given = reference.Given.of([[1, 0], [0, 1], [1, np.nan]], [0, 1, -1], [1, 1, 0], pair, pair)
    >>> q = reference.init(given)
"""

from . import usage  # noqa: F401
from .elbo import E_log, F, Q, elbo
from .model import Given, WeightedTree, model
from .steps import fit, init, step_1a, step_1b, step_1c, step_1d, step_1e, step_1f, step_2, step_3, sweep

__all__ = [
    "E_log",
    "F",
    "Given",
    "Q",
    "WeightedTree",
    "elbo",
    "fit",
    "init",
    "model",
    "step_1a",
    "step_1b",
    "step_1c",
    "step_1d",
    "step_1e",
    "step_1f",
    "step_2",
    "step_3",
    "sweep",
]
