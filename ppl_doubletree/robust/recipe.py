"""Every tuned constant of the preset robust. A fit saves its own, so a change here leaves saved fits as they are."""

from typing import NamedTuple


class Recipe(NamedTuple):
    """`python -m validation.recipes` compares variants of these. `docs/robust.md` shows where each enters."""

    half_shift: float = 0.03  # the excess in a site's answers at which its shift is one half
    offset_scale: float = 0.3  # of a wholly shifted site's reporting offsets, in logits
    sharpening: float = 0.8  # what a whole shift adds to the power of each death's likelihood
    common_error: float = 0.035  # the misfit that a whole shift leaves in a site after its offsets, in nats a death
    cause_error: float = 0.125  # the same for one cause's own answers, which averages out over many causes
    confusion: float = 0.25  # the variance of the share of a cause that a whole shift passes off as another
    loose_strength: float = 2.0  # in deaths a cause: the pull of the sources' mix on a site that is somewhat like them
    tight_strength: float = 50.0  # and on one that is very like them
    evenness: float = 0.5  # how far a whole shift moves one source's mix towards the mean of `csmf_prior`
    outbreak_shape: float = 4.0  # of the symmetric Beta on an outbreak's share of the deaths
    regression_precision: float = 10.0  # of a typical symptom's coefficients
    regression_caution: float = 2 / 3  # the share of that precision that follows the sources' disagreement on it


RECIPE = Recipe()
