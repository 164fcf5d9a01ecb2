"""What a death's scores read of the posterior."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import stick_logits
from ppl_doubletree.cavi.updates.symptom_effects import effect_parts
from ppl_doubletree.model.spec import Spec


class Parameters(NamedTuple):
    """The logits at the leaves of the two trees, and the effects on them: their means, variances or draws."""

    profile: Float[Tensor, "batch cause klass symptom"]
    shared_effect: Float[Tensor, "batch symptom feature"]
    cause_effect: Float[Tensor, "batch cause symptom term"]
    stick: Float[Tensor, "batch domain cause stick"]
    weight_effect: Float[Tensor, "batch cause stick term"]


def means_and_variances(spec: Spec, state: State) -> tuple[Parameters, Parameters]:
    """The shared effects count as known: their error moves all of a death's candidates alike."""
    (means, (profile, shared, by_cause)), stick = effect_parts(spec, state), stick_logits(spec, state)
    return (
        Parameters(*means, stick.mean, state.weight_effect_mean),  # type: ignore[call-arg]
        Parameters(profile, torch.zeros_like(shared), by_cause, stick.variance, state.weight_effect_sigma2),
    )
