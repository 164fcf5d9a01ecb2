"""A fit's draws, put back through the model."""

import numpy as np
import torch
import xarray as xr
from jaxtyping import Int8
from pyro import poutine
from torch import Tensor

from ppl_doubletree.checks.labels import resolve_labels
from ppl_doubletree.data.deaths import Deaths, check_deaths
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.axes import CAUSE_FIRST, known_axes
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.isolation import isolated
from ppl_doubletree.model.packing import unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Observations, Spec, Variances
from ppl_doubletree.results.arviz_export import variational_draws
from ppl_doubletree.sampling.draws import Draws, pointwise_log_likelihood, read_draws
from ppl_doubletree.workflows.fit import Fit


@isolated(uses_pyro=True)
def to_pyro(fit: Fit, deaths: Deaths) -> tuple[Spec, Observations, dict[str, Tensor]]:
    """See `Fit.to_pyro`."""
    problem = _problem(fit, deaths)
    posterior = fit.groups["posterior"] if "posterior" in fit.groups else variational_draws(fit)
    draws = _by_site(problem, read_draws(problem, posterior, fit.groups.get("as_sampled")))
    for name in map(str, posterior.keys() - draws.keys()):
        if name in CAUSE_FIRST or name not in known_axes():  # the indicators, and the sites that a changed model adds
            values = unpack(posterior, name, problem.spec).flatten(0, 1)
            draws[name] = values.transpose(1, 2) if name in CAUSE_FIRST else values
    return problem.spec, problem.observations, draws


@isolated(uses_pyro=True)
def death_groups(fit: Fit, deaths: Deaths, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """ArviZ's groups that need the fitted deaths."""
    if not isinstance(deaths, Deaths):
        raise InputError("deaths must be the Deaths that were fitted, or be left out.")
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(deaths)
    check_memory(32.0 * np.prod(shape), "Leave out the deaths, or fit with fewer draws.")
    problem = _problem(fit, deaths)
    domain, cause = problem.observations.domain.numpy(), problem.observations.cause.numpy()
    counts = np.column_stack([fit.tables.labelled_count.values, fit.tables.unlabelled_count.values])
    np.subtract.at(counts, (domain, cause.clip(-1)), 1)
    if counts.any() or set(deaths.symptoms) != set(fit.layout.symptoms):
        raise InputError(
            "These are not the deaths that were fitted: their symptoms, or their counts by domain and cause, differ. "
            "Give the same deaths, with the same causes hidden."
        )
    draws = read_draws(problem, posterior, fit.groups.get("as_sampled"))
    table = pointwise_log_likelihood(problem, draws).numpy().reshape(shape)
    coords = {"chain": posterior.chain, "draw": posterior.draw, "death": deaths.ids}
    with seeded(fit.settings.seed, problem.spec.device):  # one for every draw, as az.loo_pit needs
        replicates = zip(*(_replicate(problem, draws, number) for number in range(shape[0] * shape[1])), strict=True)
        predictive = _labelled(problem, *(torch.stack(each).unflatten(0, shape[:2]) for each in replicates))
    return {
        "log_likelihood": xr.Dataset({"deaths": (("chain", "draw", "death"), table)}, coords=coords),
        "observed_data": _labelled(problem, *_statistics(problem, problem.observations.answers)),
        "posterior_predictive": predictive.assign_coords(chain=posterior.chain, draw=posterior.draw),
    }


def _problem(fit: Fit, deaths: Deaths) -> Problem:
    check_deaths(deaths)
    deaths = resolve_labels(deaths, fit.layout.cause_tree, fit.options.keep_labels)
    problem = Problem.of(fit.options, fit.layout, deaths, *devices.resolve("cpu", "float64"), fit.likelihoods)
    fitted = Variances(*(unpack(fit.tables, f"{name}_variance", problem.spec) for name in Variances._fields))
    return problem.as_fitted(fitted, fit.tables.sizes["class"])


def _by_site(problem: Problem, draws: Draws) -> Draws:
    sites = {name: values for name, values in draws.items() if name != "class_count"}
    return sites if problem.spec.class_count_prior is None else sites | {"extra_classes": draws["class_count"] - 1}


def _replicate(problem: Problem, draws: Draws, number: int) -> tuple[Tensor, Tensor]:
    """New answers to the questions that were answered, for the known causes and for new unknown ones."""
    given = {name: values[number] for name, values in _by_site(problem, draws).items()}
    given["cause_observed"] = problem.observations.cause.clamp(min=0)
    model = poutine.condition(poutine.uncondition(generative_model), given)
    return _statistics(problem, model(problem.spec, problem.observations).answers)


def _statistics(problem: Problem, answers: Int8[Tensor, "death symptom"]) -> tuple[Tensor, Tensor]:
    """Each death's number of yeses shows unmodelled dependence, and each domain's shares a shift in reporting."""
    domains, place = problem.observations.domain.unique(return_inverse=True)
    yes, asked = (
        torch.zeros(len(domains), answers.shape[1], dtype=torch.float64).index_add_(0, place, marked.double())
        for marked in (answers > 0, answers != 0)
    )
    return (answers > 0).sum(1), yes / asked.clamp(min=1)


def _labelled(problem: Problem, yes_count: Tensor, yes_share: Tensor) -> xr.Dataset:
    drawn = ("chain", "draw")[: yes_count.dim() - 1]
    names = [problem.layout.domains[domain] for domain in problem.observations.domain.unique().tolist()]
    return xr.Dataset(
        {
            "yes_count": ((*drawn, "death"), yes_count.numpy()),
            "yes_share": ((*drawn, "domain", "symptom"), yes_share.numpy()),
        },
        coords={"death": problem.deaths.ids, "domain": names, "symptom": list(problem.layout.symptoms)},
    )
