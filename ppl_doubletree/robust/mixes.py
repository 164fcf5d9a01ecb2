"""Small sums on mixes of causes."""

from __future__ import annotations

from collections.abc import Callable

from jaxtyping import Float
from torch import Tensor

_MOST_STEPS = 500
_STEPS_BETWEEN_CHECKS = 5
_TOLERANCE = 1e-5


def shares(counts: Float[Tensor, "*batch cause"]) -> Float[Tensor, "*batch cause"]:
    return counts / counts.sum(-1, keepdim=True)


def smoothed_mix(counts: Float[Tensor, "*batch cause"]) -> Float[Tensor, "*batch cause"]:
    return shares(counts + 0.5)


def stratum_mix(sources: Float[Tensor, "domain stratum cause"], stratum: int) -> Float[Tensor, "cause"]:
    """The sources' mix of causes in one stratum, smoothed towards their whole mix."""
    whole = smoothed_mix(sources.sum((0, 1)))
    return whole if sources.shape[1] == 1 else shares(sources[:, stratum].sum(0) + whole * len(whole) / 2)


def posterior(
    log_likelihood: Float[Tensor, "death cause"], prior: Float[Tensor, "*#death cause"]
) -> Float[Tensor, "death cause"]:
    return shares(likelihood(log_likelihood).mul_(prior))


def likelihood(log_likelihood: Float[Tensor, "death cause"]) -> Float[Tensor, "death cause"]:
    return (log_likelihood - log_likelihood.amax(1, keepdim=True)).clamp_(min=-60).exp_()


def iterate_mix(
    chance: Float[Tensor, "death cause"], mix: Float[Tensor, "*prior cause"], update: Callable[[Tensor], Tensor]
) -> tuple[Float[Tensor, "*prior cause"], Float[Tensor, "*prior cause"]]:
    """EM's fixed point, and the deaths' expected causes there. `update` gives the next mix from those counts."""
    for step in range(_MOST_STEPS):
        counts = mix * ((mix @ chance.T).reciprocal_() @ chance)
        mix, before = update(counts), mix
        if step % _STEPS_BETWEEN_CHECKS == 0 and float((mix - before).abs().max()) < _TOLERANCE:
            break
    return mix, counts
