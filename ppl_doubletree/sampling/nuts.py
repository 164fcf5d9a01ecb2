"""The method "nuts": Pyro's No-U-Turn sampler on the marginalised posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro
import torch
from jaxtyping import Float
from pyro.infer import NUTS
from pyro.ops.stats import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from ppl_doubletree.cavi.stages import Progress
from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.sampling.whitening import Whitened
from ppl_doubletree.settings import Settings

MAX_R_HAT, MIN_ESS = 1.01, 100
_START_SPREAD = 1.5  # chains start wider than the posterior, so that R-hat can tell if they have not met
_FIRST_STEP = 0.25
_REPORT_EVERY = 50
_FEWEST_DRAWS = 8


def run_chains(
    target: Whitened, settings: Settings, progress: Progress | None
) -> tuple[Float[Tensor, "chain draw parameter"], dict[str, np.ndarray]]:
    """The draws, and the sampler's statistics by chain and draw under ArviZ's names."""
    chains = [_run_chain(target, settings, chain, progress) for chain in range(settings.chains)]
    statistics = {name: np.stack([own[name] for _, own in chains]) for name in chains[0][1]}
    return target.to_point(torch.stack([points for points, _ in chains])), statistics


def _run_chain(
    target: Whitened, settings: Settings, chain: int, progress: Progress | None
) -> tuple[Float[Tensor, "draw parameter"], dict[str, np.ndarray]]:
    kernel = NUTS(
        potential_fn=lambda position: target.potential(position["point"]),
        step_size=_FIRST_STEP,
        adapt_mass_matrix=not target.measured,
        max_tree_depth=settings.max_tree_depth,
        target_accept_prob=settings.target_accept,
    )
    position = kernel.initial_params = {"point": _START_SPREAD * torch.randn_like(target.centre)}
    points, steps, total = [], [], settings.warmup + settings.draws
    with pyro.validation_enabled(False):
        kernel.setup(settings.warmup)
        for count in range(1, total + 1):
            before = target.evaluations
            position = kernel.sample(position)
            if count > settings.warmup:
                points.append(position["point"].detach())
                steps.append(target.evaluations - before)
            if progress and count % _REPORT_EVERY == 0:
                progress(f"NUTS chain {chain + 1} of {settings.chains}: iteration {count} of {total}")
    return torch.stack(points), {
        "diverging": np.isin(np.arange(settings.draws), kernel.diagnostics()["divergences"]),
        "n_steps": np.array(steps),
        "step_size": np.full(settings.draws, kernel.step_size),
    }


def mixing(draws: Float[np.ndarray, "chain draw *rest"]) -> tuple[float | None, float | None]:
    """The largest rank-normalised split R-hat and the smallest bulk ESS (Vehtari et al. 2021), where defined."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * len(draws), half, -1) if half else draws
    varying = halves[..., np.ptp(halves, axis=(0, 1)) > 1e-12]
    if draws.shape[1] < _FEWEST_DRAWS or not varying.size:
        return None, None

    def normalised(values: np.ndarray) -> Tensor:
        ranks = rankdata(values.reshape(-1, values.shape[-1]), axis=0)
        return torch.from_numpy(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape))

    bulk, tails = normalised(varying), normalised(np.abs(varying - np.median(varying, axis=(0, 1))))
    r_hat = float(torch.fmax(gelman_rubin(bulk), gelman_rubin(tails)).max())
    count = bulk.shape[0] * bulk.shape[1]
    sizes = effective_sample_size(bulk)
    # Chains that alternate can drive the estimated autocorrelation time to zero, or below it.
    ess = float(torch.where(sizes > 0, sizes, torch.inf).min().clamp(max=count * np.log10(count)))
    return (r_hat if np.isfinite(r_hat) else None), ess


def diagnose(posterior: Any, statistics: dict[str, np.ndarray]) -> tuple[dict[str, Any], list[Warning]]:
    """`r_hat` and `ess` are the worst over the CSMFs. Those of the profiles and class weights follow the alignment."""
    found: dict[str, Any] = {"divergences": int(statistics["diverging"].sum())}
    for name, prefix in (("csmf", ""), ("profile_logit", "profile_"), ("class_weight", "class_weight_")):
        found[f"{prefix}r_hat"], found[f"{prefix}ess"] = mixing(posterior[name].values)
    r_hat, ess, warnings = found["r_hat"], found["ess"], list[Warning]()
    found["converged"] = posterior.sizes["cause"] == 1 or (r_hat is not None and r_hat < MAX_R_HAT and ess >= MIN_ESS)
    if not found["converged"]:
        figures = "too few draws to tell" if r_hat is None else f"R-hat {r_hat:.3f} and ESS {ess:.0f}"
        warnings.append(
            ConvergenceWarning(
                f"The chains may not have mixed: the CSMFs have {figures}, and need R-hat under {MAX_R_HAT} and ESS "
                f"of at least {MIN_ESS}. Raise --draws and --warmup."
            )
        )
    if found["divergences"]:
        warnings.append(
            ConvergenceWarning(
                f"{found['divergences']} of {statistics['diverging'].size} NUTS transitions diverged, so the draws may "
                "miss part of the posterior. Raise target_accept towards 1, and --warmup."
            )
        )
    return found, warnings
