"""A fit's draws, put back through the model."""

import numpy as np
import xarray as xr

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.results.fit import Fit
from ppl_doubletree.sampling.draws import pointwise_log_likelihood, read_draws


def death_groups(fit: Fit, deaths: Deaths, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """ArviZ's groups that need the fitted deaths."""
    if not isinstance(deaths, Deaths):
        raise InputError("deaths must be the Deaths that were fitted, or be left out.")
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(deaths)
    check_memory(16.0 * np.prod(shape), "Leave out the deaths, or fit with fewer draws.")
    problem = Problem.of(fit.options, fit.layout, deaths, *devices.resolve("cpu", "float64"))
    domain, cause = problem.observations.domain.numpy(), problem.observations.cause.numpy()
    counts = np.column_stack([fit.tables.labelled_count.values, fit.tables.unlabelled_count.values])
    np.subtract.at(counts, (domain, cause), 1)
    if counts.any() or set(deaths.symptoms) != set(fit.layout.symptoms):
        raise InputError(
            "These are not the deaths that were fitted: their symptoms, or their counts by domain and cause, differ. "
            "Give the same deaths, with the same causes hidden."
        )
    table = pointwise_log_likelihood(problem, read_draws(problem, posterior, fit.groups.get("as_sampled")))
    coords = {"chain": posterior.chain, "draw": posterior.draw, "death": deaths.ids}
    return {
        "log_likelihood": xr.Dataset(
            {"deaths": (("chain", "draw", "death"), table.numpy().reshape(shape))}, coords=coords
        )
    }
