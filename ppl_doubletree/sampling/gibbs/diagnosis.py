"""Whether the chains can be believed: R-hat and ESS, separate modes, and the cut's inner chains."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.sampling import nuts

MODE_GAP, MAX_MEMORY = 2.0, 0.3
_PROFILES_CHECKED = 300
_FEWEST_DRAWS = 50  # in a chain, for its own sd and autocorrelation to mean much


def diagnose(posterior: xr.Dataset, targets: list[str], cut: bool) -> tuple[dict[str, Any], list[Warning]]:
    """NUTS's diagnostics, with those of the profiles on evenly spaced symptoms, and then the sampler's own."""
    stride = -(-posterior.profile_logit[0, 0].size // _PROFILES_CHECKED)
    found, warnings = nuts.diagnose(posterior.isel(symptom=slice(None, None, stride)))
    csmf = posterior.csmf.sel(domain=targets)
    if not targets or posterior.sizes["draw"] < _FEWEST_DRAWS or posterior.sizes["cause"] == 1:
        return found, warnings

    means = csmf.mean("draw")
    gaps = (means.max("chain") - means.min("chain")) / np.sqrt(csmf.var("draw").mean("chain")).clip(min=1e-12)
    found["mode_gap"] = float(gaps.max())
    found["chain_distance"] = float(np.abs(means.values[:, None] - means.values).sum(-1).max() / 2)
    if found["mode_gap"] > MODE_GAP:
        worst = means[np.s_[:,] + np.unravel_index(gaps.values.argmax(), gaps.shape)]
        found["converged"] = False
        warnings = [
            ConvergenceWarning(
                f"The chains sit in different modes. They put {worst.cause.item()} in {worst.domain.item()} at "
                f"{', '.join(f'{share:.1%}' for share in worst.values)}, which is {found['mode_gap']:.1f} sds apart, "
                f"and two of them differ on {found['chain_distance']:.0%} of a domain's deaths. The results weigh "
                "each chain equally, which the posterior need not, and more draws are unlikely to mend that. "
                f"Try fewer classes{'' if cut else ', or --preset two-stage'}."
            )
        ]
    if cut:
        centred = (csmf - means).values
        memory = (centred[:, 1:] * centred[:, :-1]).mean((0, 1)) / np.maximum((centred**2).mean((0, 1)), 1e-24)
        found["inner_memory"] = float(memory.max())
        if found["inner_memory"] > MAX_MEMORY + 3 / np.sqrt(centred.shape[0] * centred.shape[1]):
            warnings.append(
                ConvergenceWarning(
                    f"A CSMF has a correlation of {found['inner_memory']:.2f} from one draw to the next. If the cut's "
                    "inner chains have not forgotten their start, the intervals are too narrow. Raise --inner-steps; "
                    "if it stays, the profiles are slow, so raise --thin."
                )
            )
    return found, warnings
