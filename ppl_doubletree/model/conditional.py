"""The conditional-likelihood term: each labelled death's cause given its answers, as a multinomial regression."""

from __future__ import annotations

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import Observations, Spec, centred_answers

INTERCEPT_SD = 3.0


def regressors(deaths: Observations, centre: Float[Tensor, "symptom"]) -> Float[Tensor, "death regressor"]:
    """The centred answers, with 0 for a missing one, then the coded covariates, then a 1."""
    return torch.cat(
        [centred_answers(deaths.answers, centre), deaths.covariates, centre.new_ones(len(deaths.cause), 1)], 1
    )


def cause_counts(spec: Spec, deaths: Observations) -> Float[Tensor, "domain stratum cause"]:
    """The number of labelled deaths."""
    cell = (deaths.domain * spec.n_strata + deaths.stratum) * spec.n_causes + deaths.cause
    counts = torch.bincount((cell + 1) * (deaths.cause >= 0), minlength=spec.csmf_prior.numel() + 1)
    return counts[1:].view(spec.csmf_prior.shape).to(spec.dtype)


def mix_offsets(deaths: Observations, counts: Float[Tensor, "domain stratum cause"]) -> Float[Tensor, "death cause"]:
    """A domain's own cause mix is an offset, so that the coefficients learn likelihood ratios and not mixes."""
    return counts.log1p()[deaths.domain, deaths.stratum]


def conditional_model(
    spec: Spec, labelled: Observations, centre: Float[Tensor, "symptom"], prior_sd: Float[Tensor, "regressor"]
) -> None:
    """The term as a Pyro program. The preset "robust" uses its posterior mode."""
    import pyro  # a fit needs the rest of this module alone, and is the sooner to start
    import pyro.distributions as dist

    with pyro.plate("causes", spec.n_causes, dim=-1, device=str(spec.device)):
        coefficients = pyro.sample("coefficients", dist.Normal(torch.zeros_like(prior_sd), prior_sd).to_event(1))
    logits = mix_offsets(labelled, cause_counts(spec, labelled)) + regressors(labelled, centre) @ coefficients.T
    with pyro.plate("deaths", len(labelled.cause), dim=-1, device=str(spec.device)):
        pyro.sample("cause", dist.Categorical(logits=logits), obs=labelled.cause)
