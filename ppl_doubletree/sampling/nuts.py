"""The method "nuts": Pyro's No-U-Turn sampler on the marginalised posterior."""

from __future__ import annotations

from typing import Any
from warnings import catch_warnings

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from pyro.infer import MCMC, NUTS
from torch import Tensor

from ppl_doubletree.cavi.speed.cores import Progress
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
    statistics = {name: np.stack([found[name] for _, found in chains]) for name in chains[0][1]}
    return target.to_point(torch.stack([points for points, _ in chains])), statistics


class _WithEnergy(NUTS):
    """Keeps the Hamiltonian at the start of the last trajectory, which Pyro does not report."""

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.energy = float(self._kinetic_energy(unscaled) + self._potential_energy_last)
        return momentum, unscaled


def _run_chain(
    target: Whitened, settings: Settings, chain: int, progress: Progress | None
) -> tuple[Float[Tensor, "draw parameter"], dict[str, np.ndarray]]:
    rows, total = list[tuple[int, float, float]](), settings.warmup + settings.draws

    def record(kernel: _WithEnergy, *_: Any) -> None:
        rows.append((target.evaluations, kernel.step_size, kernel.energy))
        if progress and len(rows) % _REPORT_EVERY == 0:
            progress(f"NUTS chain {chain + 1} of {settings.chains}: iteration {len(rows)} of {total}")

    kernel = _WithEnergy(
        potential_fn=lambda position: target.potential(position["point"]),
        step_size=_FIRST_STEP,
        adapt_mass_matrix=not target.measured,
        max_tree_depth=settings.max_tree_depth,
        target_accept_prob=settings.target_accept,
    )
    start = {"point": _START_SPREAD * torch.randn_like(target.centre)}
    sampler = MCMC(kernel, settings.draws, settings.warmup, start, hook_fn=record, disable_progbar=True)
    sampler.run()
    evaluations, step_size, energy = map(np.array, zip(*rows, strict=True))
    return sampler.get_samples()["point"], {
        "diverging": np.isin(np.arange(settings.draws), sampler._diagnostics[0]["divergences"]),
        "n_steps": np.diff(evaluations)[-settings.draws :],
        "step_size": step_size[-settings.draws :],
        "energy": energy[-settings.draws :],
    }


def mixing(draws: Float[np.ndarray, "chain draw *rest"]) -> tuple[float | None, float | None]:
    """The largest rank-normalised split R-hat and the smallest bulk ESS, by ArviZ, where they are defined."""
    with catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    flat = draws.reshape(*draws.shape[:2], -1).astype(float)
    varying = flat[..., np.ptp(flat, axis=(0, 1)) > 1e-12]
    if draws.shape[1] < _FEWEST_DRAWS or not varying.size:
        return None, None
    # ArviZ wants two chains, so a single one is given as its halves.
    chains = varying if len(varying) > 1 else varying[0, draws.shape[1] % 2 :].reshape(2, -1, varying.shape[-1])
    dataset = xr.Dataset({"x": (("chain", "draw", "item"), chains)})
    with np.errstate(all="ignore"):
        r_hat, ess = float(arviz.rhat(dataset)["x"].max()), float(arviz.ess(dataset)["x"].min())
    return (r_hat if np.isfinite(r_hat) else None), ess


def diagnose(posterior: Any, statistics: dict[str, np.ndarray] | None = None) -> tuple[dict[str, Any], list[Warning]]:
    """`r_hat` and `ess` are the worst over the CSMFs. Those of the profiles and class weights follow the alignment."""
    found: dict[str, Any] = {"divergences": int(statistics["diverging"].sum())} if statistics else {}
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
    if statistics and found["divergences"]:
        warnings.append(
            ConvergenceWarning(
                f"{found['divergences']} of {statistics['diverging'].size} NUTS transitions diverged, so the draws may "
                "miss part of the posterior. Raise target_accept towards 1, and --warmup."
            )
        )
    return found, warnings
