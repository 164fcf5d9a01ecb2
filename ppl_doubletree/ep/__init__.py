"""Expectation propagation: each death is scored against what all the other deaths say. See `docs/ep.md`.

logistic, answers, weights    the mathematics: a death's scores without its own pull, and its evidence
posterior                     from the evidence to Gaussians on the two trees, and draws from those
sweep, loop                   one pass over the deaths, and passes until nothing moves
intervals, cut                the CSMFs' covariance without the cut, and the second stage under it
method                        from CAVI's fit to a summary
"""
