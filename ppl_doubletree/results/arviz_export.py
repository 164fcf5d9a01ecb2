"""A Fit as ArviZ's container: `InferenceData` under ArviZ 0.23, and a `DataTree` from 1.0."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import betaincinv, expit, ndtr

from ppl_doubletree.arviz_import import import_arviz
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import InputError

if TYPE_CHECKING:
    from ppl_doubletree.results.record import FitRecord

_CHAINS = 4  # of independent draws from q, since ArviZ's diagnostics want more than one
_ADJUSTMENTS, _FEWEST_TO_ADJUST = 4, 1000


def convert(groups: Mapping[str, Any]) -> Any:
    arviz = import_arviz()
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(dict(groups))


def datasets(
    fit: FitRecord, more: Callable[[xr.Dataset], dict[str, xr.Dataset]] | None = None
) -> dict[str, xr.Dataset]:
    """ArviZ's groups, with those that `more` makes of the draws. Without strata, `csmf` has no stratum axis."""
    posterior = fit.groups["posterior"].copy(deep=True) if "posterior" in fit.groups else variational_draws(fit)
    groups = {"posterior": posterior, **(more(posterior) if more else {})}
    if "sample_stats" in fit.groups:
        groups["sample_stats"] = fit.groups["sample_stats"].copy(deep=True)
    if posterior.sizes["stratum"] == 1:
        posterior = posterior.isel(stratum=0, drop=True)
    if fit.options.n_classes != "sparse":
        posterior = posterior.drop_vars("class_count")
    empty = [dim for dim, size in posterior.sizes.items() if not size]
    groups["posterior"] = posterior.drop_dims(empty).assign_attrs(inference_library="ppl-doubletree")
    return groups


def leave_one_out(fit: FitRecord) -> Any:
    """See `Fit.loo`."""
    if "leave_one_out" not in fit.groups:
        raise InputError(
            'Only a fit by method="ep" has leave-one-out densities of its own, and a prediction has none. For another '
            "method, use arviz.loo(fit.to_arviz(deaths))."
        )
    arviz = import_arviz()
    found = fit.groups["leave_one_out"].rename(fitted_death="death")
    density, count = found.log_density.assign_coords(death=np.arange(found.sizes["death"])), found.sizes["death"]
    elpd, error = float(density.sum()), float(density.std()) * count**0.5
    parameters = float(found.fitted_log_density.sum()) - elpd
    # No draws were made, so there are no importance weights, and no Pareto k.
    rest = {"n_samples": 0, "n_data_points": count, "warning": not fit.diagnostics["converged"]}
    if arviz.__version__.startswith("0."):
        fields = {"elpd_loo": elpd, "se": error, "p_loo": parameters, **rest, "loo_i": density, "scale": "log"}
        return arviz.ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return kind(elpd=elpd, se=error, p=parameters, **rest, scale="log", good_k=None, elpd_i=density)


def variational_draws(fit: FitRecord) -> xr.Dataset:
    """`settings.draws` draws from q, but with the CSMFs' corrected spread."""
    tables, layout, generator = fit.tables, fit.layout, np.random.default_rng(fit.settings.seed)
    per_chain = -(-fit.settings.draws // _CHAINS)
    count = _CHAINS * per_chain
    state = {
        str(name).removeprefix("state."): array.values[0]
        for name, array in fit.groups["state"].items()
        if str(name).startswith("state.")
    }
    check_memory(32.0 * count * sum(value.size for value in state.values()), "Fit with fewer draws.")

    def gaussian(name: str) -> np.ndarray:
        mean = state[f"{name}_mean"]
        return generator.normal(mean, np.sqrt(state[f"{name}_sigma2"]), (count, *mean.shape))

    def down(ancestry: np.ndarray, increments: np.ndarray) -> np.ndarray:
        return np.einsum("lu,du...->dl...", ancestry.astype(float), increments, optimize=True)

    slab = (generator.random((count, *tables.slab_probability.shape)) < tables.slab_probability.values).astype(float)
    sticks = down(layout.domain_tree.ancestry, slab.mT[..., None] * gaussian("stick")).swapaxes(1, 2)
    if state["tilt_linear"].size:  # the joint factor's increments are far from independent, so its leaves are drawn
        sticks = generator.normal(tables.stick_logit_mean.values, tables.stick_logit_sd.values, sticks.shape)
    draws = {
        "csmf": (tables.csmf_mean.dims, _csmf_draws(tables, count, generator)),
        "profile_logit": (tables.profile.dims, down(layout.cause_tree.ancestry, gaussian("profile"))),
        "class_weight": (tables.class_weight.dims, _class_weights(sticks, tables.class_count.values)),
        "stick_logit": (tables.stick_logit_mean.dims, sticks),
        "slab": (tables.slab_probability.dims, slab),
        "class_count": (("cause",), np.tile(tables.class_count.values, (count, 1))),
    }

    shared, effects = gaussian("shared_effect"), {"weight_effect": gaussian("weight_effect")}
    for name, loading in fit.groups["loadings"].items():
        effect = np.tensordot(shared, loading.values, 1)
        effects[str(name)] = np.moveaxis(effect, 1, 1 + tables[f"{name}_mean"].dims.index("symptom"))
    if state["tree_effect_mean"].size:
        effects["covariate_effect"] += down(layout.cause_tree.ancestry[:, 1:], gaussian("tree_effect"))
    draws |= {name: (tables[f"{name}_mean"].dims, effect) for name, effect in effects.items() if effect.size}
    for name in (str(name).removesuffix("_sd") for name in tables if str(name).endswith("_sd")):
        if (point := tables[f"{name}_mean"]).size and tables[f"{name}_sd"].isnull().all():  # an older fit's term
            draws[name] = point.dims, np.broadcast_to(point.values, (count, *point.shape))

    posterior = xr.Dataset(
        {
            name: (("chain", "draw", *dims), values.reshape(_CHAINS, per_chain, *values.shape[1:]))
            for name, (dims, values) in draws.items()
        },
        coords={"chain": np.arange(_CHAINS), "draw": np.arange(per_chain)},
    )
    posterior = posterior.assign_coords({dim: tables[dim].values for dim in posterior.dims if dim in tables.coords})
    if "new_sites" not in fit.groups:
        return posterior
    saved = fit.groups["new_sites"].isel(chain=0, drop=True).drop_vars("draw")  # they may be fewer, and so recur
    place = xr.DataArray(np.arange(count).reshape(_CHAINS, -1) % saved.sizes["draw"], dims=("chain", "draw"))
    return posterior.assign(saved.rename(draw="saved").isel(saved=place).data_vars)


def _class_weights(
    logit: Float[np.ndarray, "draw cause domain stick"], class_count: np.ndarray
) -> Float[np.ndarray, "draw cause domain klass"]:
    """Stick-breaking, in which a cause's last class takes all that is left."""
    taken = np.concatenate([expit(logit), np.ones((*logit.shape[:-1], 1))], axis=-1)
    taken = np.where(np.arange(1, taken.shape[-1] + 1) >= class_count[:, None, None], 1, taken)
    return -np.diff(np.cumprod(1 - taken, axis=-1), axis=-1, prepend=1) + 0.0


def _csmf_draws(
    tables: xr.Dataset, count: int, generator: np.random.Generator
) -> Float[np.ndarray, "draw domain stratum cause"]:
    """Draws with the reported means and covariances. Each domain and stratum is drawn on its own."""
    means, covariances = tables.csmf_mean.values.astype(float), tables.csmf_covariance.values.astype(float)
    draws = np.ones((count, *means.shape))
    for domain, stratum in np.ndindex(means.shape[:2]) if means.shape[2] > 1 else ():
        mean, possible = means[domain, stratum], means[domain, stratum] > 0  # rules may leave a cause no death
        draws[:, domain, stratum] = possible
        if possible.sum() > 1:
            covariance = covariances[domain, stratum][np.ix_(possible, possible)]
            draws[:, domain, stratum, possible] = _fractions(mean[possible], covariance, count, generator)
    return draws


def _fractions(
    mean: Float[np.ndarray, "cause"],
    covariance: Float[np.ndarray, "cause cause"],
    count: int,
    generator: np.random.Generator,
) -> Float[np.ndarray, "draw cause"]:
    """A Dirichlet, if one has these moments. Otherwise Beta margins, joined by a Gaussian copula and scaled to sum to
    one. The scaling moves the variances a little, so the margins are adjusted until it no longer does."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    size = np.maximum(mean * (1 - mean) / sd**2 - 1, 1e-3)
    if np.allclose(size, size[0], rtol=1e-4):
        return generator.dirichlet(mean * size, count)
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    scores = generator.standard_normal((max(count, _FEWEST_TO_ADJUST), len(mean)))
    quantiles = ndtr(scores @ (vectors * np.sqrt(values.clip(0))).T)
    for _ in range(_ADJUSTMENTS):
        draws = betaincinv(mean * size, (1 - mean) * size, quantiles) + np.finfo(float).tiny
        draws /= draws.sum(1, keepdims=True)
        size = np.maximum((size + 1) * (draws.var(0) / sd**2).clip(0.5, 2) - 1, size / 2)
    return draws[:count]
