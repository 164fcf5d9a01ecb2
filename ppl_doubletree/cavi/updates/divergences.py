"""Expectations and KL divergences of the variational factors."""

import torch
from jaxtyping import Float
from torch import Tensor


def expected_log(concentration: Float[Tensor, "*batch part"]) -> Float[Tensor, "*batch part"]:
    """E[log x] under a Dirichlet (or Beta) on the last axis."""
    return concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()


def dirichlet_kl(posterior: Float[Tensor, "*batch part"], prior: Float[Tensor, "*#batch part"]) -> Tensor:
    # Log gammas of large counts nearly cancel, which float32 cannot afford.
    posterior, prior = posterior.to(wide(posterior)), prior.to(wide(prior))
    parts = (posterior - prior) * expected_log(posterior) - posterior.lgamma() + prior.lgamma()
    return parts.sum(-1) + posterior.sum(-1).lgamma() - prior.sum(-1).lgamma()


def gaussian_kl(mean: Tensor, variance: Tensor, prior_variance: Tensor, prior_mean: Tensor | None = None) -> Tensor:
    """KL(N(mean, variance) || N(prior_mean or 0, prior_variance)), element by element."""
    ratio, mean = variance / prior_variance, mean if prior_mean is None else mean - prior_mean
    return (mean * mean / prior_variance + ratio - ratio.log() - 1) / 2


def wide(like: Tensor) -> torch.dtype:
    """The type in which the ELBO is summed: float64, but on Apple's GPUs, which lack it."""
    return torch.float32 if like.device.type == "mps" else torch.float64
