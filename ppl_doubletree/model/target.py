"""One target given what the sources taught, as a Pyro program. The preset "robust" approximates its posterior."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float, Int8
from torch import Tensor
from torch.nn.functional import pad

OFFSET_DEGREES = 2.0  # of the offsets' Student-t prior: most symptoms travel well, and a few do not
_CACHE_ELEMENTS = 2**17


class Logits(NamedTuple):
    """The generative model at its sources' estimates. A death's logits are `profile` plus its own `shift`."""

    profile: Float[Tensor, "cause klass symptom"]
    log_weight: Float[Tensor, "cause klass"]
    shift: Float[Tensor, "death symptom"]

    def by_class(self, answers: Int8[Tensor, "death symptom"]) -> Float[Tensor, "death cause klass"]:
        """log P(class, answers | cause)."""
        logit, yes = self.profile.flatten(0, 1), (answers > 0).to(self.profile.dtype)
        # The normalisers are multiplied in groups that are too small to overflow, to save logarithms.
        group = 32 if logit.dtype == torch.float64 else 2
        odds, factors = (
            pad(table, (0, -table.shape[1] % group)) for table in (logit.exp(), self.shift.exp() * (answers != 0))
        )
        total = torch.cat(
            [
                torch.addcmul(odds.new_ones(()), rows[:, None], odds).unflatten(2, (-1, group)).prod(3).log().sum(2)
                for rows in factors.split(max(_CACHE_ELEMENTS // odds.numel(), 1))
            ]
        )
        scores = yes @ logit.T + (yes * self.shift).sum(1, keepdim=True) - total
        return scores.unflatten(1, self.log_weight.shape) + self.log_weight

    def log_likelihood(self, answers: Int8[Tensor, "death symptom"]) -> Float[Tensor, "death cause"]:
        return self.by_class(answers).logsumexp(2)

    def offset_by(self, offset: Float[Tensor, "*#death symptom"]) -> Logits:
        return self._replace(shift=self.shift + offset)


class Dirichlets(NamedTuple):
    """A mixture of them."""

    concentration: Float[Tensor, "prior cause"]
    weight: Float[Tensor, "prior"]

    @classmethod
    def one(cls, concentration: Float[Tensor, "cause"]) -> Dirichlets:
        return cls(concentration[None], concentration.new_ones(1))


def target_model(
    logits: Logits,
    answers: Int8[Tensor, "death symptom"],
    priors: Dirichlets,
    power: float,
    offset_sd: Float[Tensor, "symptom"] | None = None,
    profile_sd: Float[Tensor, "cause klass symptom"] | None = None,
) -> None:
    """The CSMF comes from one of several Dirichlets, and the deaths' likelihood is raised to `power`.

    With `offset_sd`, the target has its own reporting offsets, around those in `logits`. With `profile_sd`, the
    profiles are as uncertain as the sources left them. The causes and classes are summed out.
    """
    import pyro  # a fit needs the rest of this module alone, and is the sooner to start
    import pyro.distributions as dist

    csmf = pyro.sample("csmf", dist.Dirichlet(priors.concentration[0]).mask(False))  # the mixture's support
    pyro.factor("csmf_prior", (dist.Dirichlet(priors.concentration).log_prob(csmf) + priors.weight.log()).logsumexp(0))
    if offset_sd is not None:
        logits = logits.offset_by(pyro.sample("offset", dist.StudentT(OFFSET_DEGREES, 0, offset_sd).to_event(1)))
    if profile_sd is not None:
        logits = logits._replace(profile=pyro.sample("profile", dist.Normal(logits.profile, profile_sd).to_event(3)))
    with pyro.plate("deaths", len(answers), device=str(answers.device)), pyro.poutine.scale(scale=power):
        pyro.factor("answers", (logits.log_likelihood(answers) + csmf.log()).logsumexp(1))
