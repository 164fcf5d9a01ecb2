"""The method "nuts": Pyro's No-U-Turn sampler on the marginalised posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from pyro.infer import MCMC, NUTS
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ppl_doubletree.arviz_import import import_arviz
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.model.randomness import redirected
from ppl_doubletree.sampling.whitening import Whitened
from ppl_doubletree.settings import Settings

MAX_R_HAT, MIN_ESS = 1.01, 100  # the ESS is for each chain, as in Stan
MAX_AT_DEPTH = 0.1  # the share of transitions that may reach the tree depth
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


class _SeededNuts(NUTS):
    """Keeps the Hamiltonian at the start of the last trajectory, which Pyro does not report.

    It also draws from the fit's generator. `MCMC` blocks every handler around it, so that one is set here.
    """

    def setup(self, *args: Any, **kwargs: Any) -> None:
        with _SeededSites():
            super().setup(*args, **kwargs)

    def sample(self, params: Any) -> Any:
        with _SeededSites():
            return super().sample(params)

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.energy = float(self._kinetic_energy(unscaled) + self._potential_energy_last)
        return momentum, unscaled


class _SeededSites(Messenger):
    """Pyro's kernel makes each of its draws at a site, so only those need redirecting."""

    def _pyro_sample(self, site: Any) -> None:
        if site["value"] is None:
            with redirected():
                site["value"] = site["fn"](*site["args"], **site["kwargs"])


def _run_chain(
    target: Whitened, settings: Settings, chain: int, progress: Progress | None
) -> tuple[Float[Tensor, "draw parameter"], dict[str, np.ndarray]]:
    rows, total = list[tuple[int, float, float]](), settings.warmup + settings.draws
    diverged: list[int] = []

    def record(kernel: _SeededNuts, *_: Any) -> None:
        rows.append((target.evaluations, kernel.step_size, kernel.energy))
        if len(rows) == total:  # the kernel forgets them when the run ends
            diverged.extend(kernel.diagnostics()["divergences"])
        if progress and len(rows) % _REPORT_EVERY == 0:
            progress(f"NUTS chain {chain + 1} of {settings.chains}: iteration {len(rows)} of {total}")

    kernel = _SeededNuts(
        potential_fn=lambda position: target.potential(position["point"]),
        step_size=_FIRST_STEP,
        adapt_mass_matrix=not target.measured,
        max_tree_depth=settings.max_tree_depth,
        target_accept_prob=settings.target_accept,
    )
    start = {"point": _START_SPREAD * torch.randn_like(target.centre)}
    sampler = MCMC(kernel, settings.draws, settings.warmup, start, hook_fn=record, disable_progbar=True)
    with redirected(False):
        sampler.run()
    evaluations, step_size, energy = map(np.array, zip(*rows, strict=True))
    steps = np.diff(evaluations)[-settings.draws :]
    return sampler.get_samples()["point"], {
        "diverging": np.isin(np.arange(settings.draws), diverged),
        "n_steps": steps,
        "reached_max_treedepth": steps >= 2**settings.max_tree_depth - 1,
        "step_size": step_size[-settings.draws :],
        "energy": energy[-settings.draws :],
    }


def mixing(draws: Float[np.ndarray, "chain draw *rest"], kind: str = "bulk") -> tuple[float | None, float | None]:
    """The largest rank-normalised split R-hat and the smallest "bulk" or "tail" ESS, by ArviZ, where defined."""
    arviz = import_arviz()
    flat = draws.reshape(*draws.shape[:2], -1).astype(float)
    varying = flat[..., np.ptp(flat, axis=(0, 1)) > 1e-12]
    if draws.shape[1] < _FEWEST_DRAWS or not varying.size:
        return None, None
    # ArviZ wants two chains, so a single one is given as its halves.
    chains = varying if len(varying) > 1 else varying[0, draws.shape[1] % 2 :].reshape(2, -1, varying.shape[-1])
    dataset = xr.Dataset({"x": (("chain", "draw", "item"), chains)})
    how: dict[str, Any] = {"method": "tail", "prob": (0.05, 0.95)} if kind == "tail" else {}
    with np.errstate(all="ignore"):
        r_hat, ess = float(arviz.rhat(dataset)["x"].max()), float(arviz.ess(dataset, **how)["x"].min())
    return (r_hat if np.isfinite(r_hat) else None), ess


def diagnose(posterior: Any, statistics: dict[str, np.ndarray] | None = None) -> tuple[dict[str, Any], list[Warning]]:
    """`r_hat`, `ess` and `tail_ess` are the worst over the CSMFs. The other quantities' follow the alignment."""
    found: dict[str, Any] = {"divergences": int(statistics["diverging"].sum())} if statistics else {}
    for name, prefix in (("csmf", ""), ("profile_logit", "profile_"), ("class_weight", "class_weight_")):
        found[f"{prefix}r_hat"], found[f"{prefix}ess"] = mixing(posterior[name].values)
    found["tail_ess"] = mixing(posterior["csmf"].values, "tail")[1]
    r_hat, ess, tail = (found[name] for name in ("r_hat", "ess", "tail_ess"))
    needed, warnings = MIN_ESS * posterior.sizes["chain"], list[Warning]()
    mixed = r_hat is not None and r_hat < MAX_R_HAT and min(ess, tail) >= needed
    found["converged"] = mixed or posterior.sizes["cause"] == 1
    if not found["converged"]:
        figures = "too few draws to tell"
        if r_hat is not None:
            figures = f"R-hat {r_hat:.3f}, bulk ESS {ess:.0f} and tail ESS {tail:.0f}"
        warnings.append(
            ConvergenceWarning(
                f"The chains may not have mixed: the CSMFs have {figures}. They need R-hat under {MAX_R_HAT}, and both "
                f"ESS of at least {needed}, which is {MIN_ESS} a chain. Raise --draws and --warmup."
            )
        )
    if statistics:
        found["at_max_tree_depth"] = float(statistics["reached_max_treedepth"].mean())
    if statistics and found["at_max_tree_depth"] > MAX_AT_DEPTH:
        warnings.append(
            ConvergenceWarning(
                f"{found['at_max_tree_depth']:.0%} of the NUTS transitions reached the largest tree depth, so their "
                "paths may have been cut short and the chains explore slowly. Raise --max-tree-depth."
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
