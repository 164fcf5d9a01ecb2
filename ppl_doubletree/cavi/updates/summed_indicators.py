"""One factor q(s, alpha, rho) over each cause's whole domain tree, in place of Steps 1d and 1f.

An increment on a node can stand in for one on its parent or its children. The paper's factors cannot trade them off, so
they keep one explanation and turn the rest off. The best single factor is the prior, tilted by the deaths' quadratic
evidence about the leaves. Given a pattern of indicators that is a Gaussian tree, and every pattern is summed over.
"""

import torch

from ppl_doubletree.cavi.state import SUMMED_FIELDS, State
from ppl_doubletree.cavi.updates.class_weights import prior_mean, prior_variance
from ppl_doubletree.model.diffusion import Quadratic, beyond, expectations, log_evidence, path_sum, upward
from ppl_doubletree.model.spec import Spec

_LEAST = 1e-12  # extrapolation takes the logs of precisions and variances


def tilted(state: State, evidence: Quadratic) -> State:
    """The update. The moments that follow from it are out of date until `settled`."""
    return state._replace(tilt_linear=evidence.linear, tilt_precision=evidence.precision.clamp(min=_LEAST))


def separate(state: State) -> State:
    """The paper's factors, with the same margins."""
    return state._replace(**{name: state.csmf.new_zeros(len(state.csmf), 0) for name in SUMMED_FIELDS})


def settled(spec: Spec, state: State) -> State:
    """Work out the factor's margins, and its KL divergence from the prior, from its tilt and tau."""
    if not state.sums_indicators:
        return state
    tree, patterns = spec.domain_tree, spec.slab_patterns
    assert patterns is not None
    on = patterns.T[:, None, None]  # the axes are (batch, node or leaf, cause, stick, pattern)
    prior, centre = prior_variance(spec, state), prior_mean(spec)
    tilt = Quadratic(state.tilt_precision, state.tilt_linear)
    leaves, centre = Quadratic(*(part[..., None] for part in tilt)), None if centre is None else centre[..., None] * on
    messages = upward(tree, prior[..., None] * on, beyond(tree, centre, leaves))
    log_weight = log_evidence(messages).sum(2) + spec.pattern_log_prior
    if centre is not None:
        shift = path_sum(tree, centre)
        log_weight = log_weight + (shift * (leaves.linear - leaves.precision * shift / 2)).sum((1, 3))
    weight = log_weight.softmax(-1)
    mean, square, leaf_mean, leaf_square = expectations(
        tree, messages, lambda by_pattern: (by_pattern * weight[:, None, :, None]).sum(-1), centre
    )
    slab, spike = (
        (weight @ marked).mT[..., None].clamp(min=torch.finfo(spec.dtype).tiny ** 0.5)
        for marked in (patterns, 1 - patterns)
    )
    mean = mean / slab
    expected_tilt = (tilt.linear * leaf_mean - tilt.precision * leaf_square / 2).sum((1, 3))
    return state._replace(
        slab_logit=(slab.log() - spike.log())[..., 0],
        stick_mean=mean,
        stick_sigma2=torch.where(slab > _LEAST, square / slab - mean * mean, prior).clamp(min=_LEAST),
        stick_logit_sigma2=(leaf_square - leaf_mean * leaf_mean).clamp(min=_LEAST),
        stick_kl=expected_tilt - log_weight.logsumexp(-1),
    )
