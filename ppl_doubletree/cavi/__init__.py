"""Coordinate-ascent variational inference (CAVI): the updates of `reference`, fast and extended.

`init`, `sweep` and `elbo` run it a step at a time. `method.run_cavi` is a whole fit.
"""

from ppl_doubletree.cavi.stepping import Factors, elbo, init, sweep

__all__ = ["Factors", "elbo", "init", "sweep"]
