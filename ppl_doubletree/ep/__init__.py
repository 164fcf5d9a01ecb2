"""Expectation propagation: each death is scored against what all the other deaths say. See `docs/ep.md`.

logistic, answers, weights    the mathematics: a death's scores without its own pull, and its evidence
posterior                     from the evidence to Gaussians on the two trees, and draws from those
sweep, loop                   one pass over the deaths, and passes until nothing moves
laplace, arrangement          the search for the classes' best mode, which Gibbs makes too, and for their number
intervals                     the CSMFs' covariance without the cut
collapsed, cut, second_stage  under the cut: the targets given one draw of the profiles, and the mixture of those
method                        from CAVI's fit to a summary
"""
