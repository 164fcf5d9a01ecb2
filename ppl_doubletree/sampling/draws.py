"""From draws of the parameters to summaries, cause probabilities and pointwise likelihoods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from torch import Tensor, einsum

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import axis_labels, known_axes, result_axes
from ppl_doubletree.model.changes import parts_by_site
from ppl_doubletree.model.generative import stick_logits
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.prior_trace import PriorTrace
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.scores import Scores
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.sticks import log_class_weights, to_stick_logits
from ppl_doubletree.model.summary import PosteriorSummary, population_weights
from ppl_doubletree.model.terms import effects_of

Draws = dict[str, Tensor]  # by name, with the draws of all chains on the first axis

_CHUNK_ELEMENTS, _BATCH_ELEMENTS = 2**22, 2**17
_ALIGNMENTS = 2


def class_order(
    profile: Float[Tensor, "draw cause klass symptom"],
    class_count: Int[Tensor, "draw cause"],
    reference: Float[Tensor, "cause klass symptom"],
) -> Int[Tensor, "draw cause klass"]:
    """The relabelling of each draw's classes that brings its profiles nearest the reference, and then their mean."""
    counts = to_numpy(class_count)
    order = np.tile(np.arange(profile.shape[2]), (*counts.shape, 1))
    for _ in range(_ALIGNMENTS):
        likeness = to_numpy(einsum("ckj,dclj->dckl", reference, profile))
        for place, count in np.ndenumerate(counts):
            order[place][:count] = linear_sum_assignment(likeness[place][:count, :count], maximize=True)[1]
        found = torch.tensor(order, device=profile.device)
        reference = profile.take_along_dim(found[..., None], dim=2).mean(0)
    return found


def align(sampled: Draws, reference: Float[Tensor, "cause klass symptom"]) -> Draws:
    """Draws with their classes relabelled, and the `class_order` that did it.

    Stick logits are those of the relabelled weights, and an effect on them is its slope at the average death.
    """
    profile, count = sampled["profile_logit"], sampled["class_count"]
    order = class_order(profile.sigmoid(), count, reference)
    used = (torch.arange(order.shape[2], device=order.device) < count[..., None])[:, :, None]

    def log_weights(logit: Tensor) -> Tensor:
        return log_class_weights(logit, used).take_along_dim(order[:, :, None], dim=3)

    def relabelled(logit: Tensor) -> Tensor:
        return torch.where(used[..., 1:], to_stick_logits(log_weights(logit)), logit)

    sticks = sampled["stick_logit"]
    aligned = sampled | {
        "class_order": order,
        "profile_logit": profile.take_along_dim(order[..., None], dim=2),
        "class_weight": log_weights(sticks).exp(),
        "stick_logit": relabelled(sticks),
    }
    if "weight_effect" in sampled:
        step, average = torch.finfo(sticks.dtype).eps ** (1 / 3), sticks.mean(2, keepdim=True)
        move = step * sampled["weight_effect"].mT
        aligned["weight_effect"] = ((relabelled(average + move) - relabelled(average - move)) / (2 * step)).mT
    return aligned


def summarise_draws(
    problem: Problem, sampled: Draws, extra: Draws, guess: PosteriorSummary, chains: int
) -> PosteriorSummary:
    """`sampled` has the sites that the deaths depend on, and `extra` any other draws to keep.

    The group "posterior" has aligned labels. "as_sampled" has what the likelihood needs to undo that.
    """
    spec = problem.spec
    sampled = dict(sampled)
    increments = sampled.pop("stick_increment")
    sampled["stick_logit"] = stick_logits(spec, sampled["slab"], increments)
    draws = align(sampled, guess.profile) | {
        name: sampled[name].mT for name in ("slab", "slab_rate") if name in sampled
    }
    by_class = [name for name, axes in spec.likelihood_axes.items() if "class" in axes]
    for name in by_class:
        order = draws["class_order"][(..., *[None] * (draws[name].dim() - 3))]
        draws[name] = draws[name].take_along_dim(order, dim=2)
    draws["csmf"] = csmf = population_weights(spec, problem.observations) @ sampled["csmf"]
    centred = csmf - csmf.mean(0)
    covariance = einsum("dgpc,dgpe->gpce", centred, centred) / max(len(csmf) - 1, 1)

    # A cause's classes are described given its most probable number of them.
    count_probability = torch.nn.functional.one_hot(draws["class_count"] - 1, spec.n_classes).to(spec.dtype).mean(0)
    count = count_probability.argmax(1) + 1
    share = (draws["class_count"] == count).to(spec.dtype)
    share = (share / share.sum(0))[..., None, None]

    def moments(values: Tensor, weight: Tensor | float = share) -> tuple[Tensor, Tensor]:
        mean = (values * weight).sum(0)
        return mean, ((values - mean) ** 2 * weight).sum(0).sqrt()

    profile, stick = moments(draws["profile_logit"]), moments(draws["stick_logit"])
    unaligned: Draws = {name: sampled[name] for name in ("stick_logit", "weight_effect", *by_class) if name in sampled}
    unaligned["class_order"] = draws.pop("class_order")
    return PosteriorSummary(
        csmf_mean=csmf.mean(0),
        csmf_covariance=covariance,
        csmf_raw_covariance=covariance,
        probability=cause_probabilities(problem, sampled),
        profile=moments(draws["profile_logit"].sigmoid())[0],
        profile_logit_mean=profile[0],
        profile_logit_sd=profile[1],
        class_weight=moments(draws["class_weight"])[0],
        stick_logit_mean=stick[0],
        stick_logit_sd=stick[1],
        slab_probability=draws["slab"].mean(0),
        class_count=count,
        class_count_probability=count_probability,
        elbo=csmf.new_zeros(0),
        variances=spec.variances,
        effects={
            name: moments(draws[name], share if name == "weight_effect" else 1 / len(csmf))
            for name in (*effects_of(spec), *spec.likelihood_axes)
            if draws[name].numel()
        },
        groups={
            "state": guess.groups["state"],
            "posterior": _labelled(problem, extra | draws, chains),
            "as_sampled": _labelled(problem, unaligned, chains),
        },
    )


def reported_sites(run: PriorTrace, spec: Spec) -> list[str]:
    """The sites that a changed model adds, less its factors and its observations."""
    built_in = parts_by_site(spec) | known_axes()
    added = {name: site for name, site in run.sites.items() if name not in built_in}
    return [name for name, site in added.items() if not site["is_observed"] or site["infer"].get("_deterministic")]


def _labelled(problem: Problem, draws: Draws, chains: int) -> xr.Dataset:
    variables = {}
    for name, values in draws.items():
        axes = [f"{name}_dim_{axis}" for axis in range(values.dim() - 1)]
        if name in known_axes() | problem.spec.likelihood_axes:
            axes = list(result_axes(name, problem.spec))
        variables[name] = (("chain", "draw", *axes), to_numpy(values.unflatten(0, (chains, len(values) // chains))))
    dataset = xr.Dataset(variables)
    labels: dict[str, Any] = {axis: np.arange(dataset.sizes[axis]) for axis in ("chain", "draw")}
    labels |= axis_labels(problem.layout, problem.spec.n_classes)
    return dataset.assign_coords({axis: names for axis, names in labels.items() if axis in dataset.dims})


def read_draws(problem: Problem, posterior: xr.Dataset, as_sampled: xr.Dataset | None) -> Draws:
    """What the likelihood needs from saved draws, on the axes of `problem`."""
    spec, known = problem.spec, list(posterior.domain.values)
    for domain in problem.observations.domain.unique().tolist():
        if (name := problem.layout.domains[domain]) not in known:
            raise InputError(f"The draws have no domain {name!r}. Fit again with its deaths included.")
    domains = [known.index(name) if name in known else 0 for name in problem.layout.domains]
    wanted = ("csmf", "profile_logit", "stick_logit", "class_count", *effects_of(spec), *spec.likelihood_axes)
    names = [name for name in wanted if name in posterior]
    arrays = {name: posterior[name] for name in names} | dict(() if as_sampled is None else as_sampled.data_vars)
    draws = {}
    for name, array in arrays.items():
        values = array.isel(domain=domains, stratum=slice(-spec.n_strata, None), missing_dims="ignore").values
        dtype = torch.long if name in ("class_count", "class_order") else spec.dtype
        draws[str(name)] = torch.tensor(values, dtype=dtype, device=spec.device).flatten(0, 1)
    if "class_order" in draws:
        undo = draws.pop("class_order").argsort(2)
        draws["profile_logit"] = draws["profile_logit"].take_along_dim(undo[..., None], dim=2)
    return draws


def _by_cause(spec: Spec, deaths: Scores, draws: Draws) -> Iterator[Float[Tensor, "draw row death"]]:
    """log p(Y = c, X), for as many draws at a time as fit in a cache. A user's likelihood term gets them singly."""
    per_draw = len(deaths.cause) * spec.n_classes * max(deaths.positions.shape[1], spec.n_symptoms)
    per_draw *= spec.n_symptoms if spec.has_symptom_effects else 1
    step = 1 if spec.likelihoods else max(_BATCH_ELEMENTS // per_draw, 1)
    for start in range(0, len(draws["csmf"]), step):
        some = {name: values[start if step == 1 else slice(start, start + step)] for name, values in draws.items()}
        yield (deaths.given(some)[None] if step == 1 else torch.vmap(deaths.given)(some)).logsumexp(1)


def _unlabelled_chunks(problem: Problem) -> Iterator[Scores]:
    spec, rows = problem.spec, (problem.observations.cause < 0).nonzero()[:, 0]
    candidates = spec.n_causes * spec.n_classes
    per_death = candidates * spec.n_symptoms if spec.has_symptom_effects else candidates + spec.n_symptoms
    for some in rows.split(max(_CHUNK_ELEMENTS // per_death, 1)) if len(rows) else ():
        yield Scores.under_every_cause(spec, problem.observations, some)


def cause_probabilities(problem: Problem, draws: Draws) -> Float[Tensor, "unlabelled cause"]:
    parts = [problem.spec.csmf_prior.new_zeros(problem.spec.n_causes, 0)]
    for deaths in _unlabelled_chunks(problem):
        parts.append(sum((table.softmax(1).sum(0) for table in _by_cause(problem.spec, deaths, draws)), parts[0].sum()))
    return torch.cat(parts, dim=1).T / len(draws["csmf"])


def pointwise_log_likelihood(problem: Problem, draws: Mapping[str, Tensor]) -> Float[Tensor, "draw death"]:
    """log p(X_i, Y_i) for a labelled death and log p(X_i) for the others, given each draw of all parameters."""
    spec, observations, draws = problem.spec, problem.observations, dict(draws)
    table = spec.csmf_prior.new_zeros(len(draws["csmf"]), len(observations.cause))
    if bool((observations.cause >= 0).any()):
        deaths = Scores.labelled(spec, observations)
        real = deaths.positions >= 0
        for row, scores in zip(table, chain.from_iterable(_by_cause(spec, deaths, draws)), strict=True):
            row[deaths.positions[real]] = scores[real]
    for deaths in _unlabelled_chunks(problem):
        for row, scores in zip(table, chain.from_iterable(_by_cause(spec, deaths, draws)), strict=True):
            row[deaths.positions[0]] = scores.logsumexp(0)
    return table
