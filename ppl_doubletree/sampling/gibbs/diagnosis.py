"""Whether the chains can be believed: R-hat and ESS, separate modes, the cut's inner chains, new sites, and K."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.sampling import nuts

MODE_GAP, MAX_MEMORY = 2.0, 0.3
MAX_SITE_R_HAT, MIN_ACCEPTANCE = 1.05, 0.3
MAX_COUNT_GAP = 0.1  # in a probability of K
_PROFILES_CHECKED, _ENTRIES_CHECKED = 300, 100
_FEWEST_DRAWS = 50  # in a chain, for its own sd and autocorrelation to mean much

Findings = tuple[dict[str, Any], list[Warning]]


def diagnose(
    posterior: xr.Dataset,
    targets: list[str],
    cut: bool,
    sites: Sequence[str] = (),
    acceptance: Sequence[float] = (),
    counts_classes: bool = False,
) -> Findings:
    """`sites` are those that a researcher has added, and `acceptance` has each mover's in its worst chain."""
    found, warnings = _of_csmfs(posterior, targets, cut)
    for more, told in (
        _of_movers(posterior, sites, acceptance),
        _of_class_counts(posterior) if counts_classes else ({}, []),
    ):
        found, warnings = found | more, warnings + told
    return found, warnings


def _of_movers(posterior: xr.Dataset, sites: Sequence[str], acceptance: Sequence[float]) -> Findings:
    found: dict[str, Any] = {"block_acceptance": min(acceptance)} if acceptance else {}
    warnings, mixed = list[Warning](), dict[str, tuple[Any, Any]]()
    if min(acceptance, default=1) < MIN_ACCEPTANCE:
        warnings.append(
            ConvergenceWarning(
                f"In one chain, the step of a changed prior or a likelihood term was accepted only "
                f"{min(acceptance):.0%} of the time, so the draws may miss part of the posterior. Raise --warmup, or "
                "write the prior as standard normals times their scales."
            )
        )
    for name in dict.fromkeys(sites):
        values = posterior[name].values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        r_hat, ess = nuts.mixing(values[..., :: max(-(-values.shape[2] // _ENTRIES_CHECKED), 1)])
        mixed |= {} if r_hat is None else {name: (r_hat, ess)}
    if mixed:
        found["site_r_hat"], found["site_ess"] = ({name: pair[n] for name, pair in mixed.items()} for n in (0, 1))
    if slow := [f"{name} (R-hat {r_hat:.2f})" for name, (r_hat, _) in mixed.items() if r_hat > MAX_SITE_R_HAT]:
        warnings.append(
            ConvergenceWarning(
                f"The chains disagree about {', '.join(slow)}, so those draws are not yet the posterior. Raise "
                "--warmup and --thin. A site that tells one class from another also differs where the chains number "
                "their classes differently, which no length mends: give it a prior that fixes their order."
            )
        )
    return found, warnings


def _of_class_counts(posterior: xr.Dataset) -> Findings:
    """Every other chain began at the largest K, and the rest at the smallest.

    The gap between those two kinds misses chains that are stuck apart within each kind, which their sd shows.
    """
    if posterior.sizes["chain"] == 1:
        text = (
            "With one chain, nothing shows whether the numbers of classes have forgotten their start. Use --chains 4."
        )
        return {}, [ConvergenceWarning(text)]
    by_chain = (posterior.class_count.values[..., None] == posterior["class"].values).mean(1)
    gaps = np.maximum(np.abs(by_chain[::2].mean(0) - by_chain[1::2].mean(0)), by_chain.std(0, ddof=1)).max(1)
    apart = [str(cause) for cause in posterior.cause.values[gaps > MAX_COUNT_GAP]]
    found = {"class_count_agreement": 1 - len(apart) / len(gaps), "class_count_unsettled": apart}
    text = (
        f"The chains differ by more than {MAX_COUNT_GAP} in a probability of K for {len(apart)} of {len(gaps)} causes: "
        f"{', '.join(apart)}. Those causes' probabilities of K are not the posterior's. Raise --warmup and --thin, or "
        "lower --max-classes."
    )
    return found, [ConvergenceWarning(text)] if apart else []


def _of_csmfs(posterior: xr.Dataset, targets: list[str], cut: bool) -> Findings:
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
