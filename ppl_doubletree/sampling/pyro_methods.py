"""The methods "svi" and "nuts": what they refuse, and the way from a problem to a summary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
import xarray as xr

from ppl_doubletree.cavi.method import CaviFit
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import ConvergenceWarning, InputError
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.marginal import check_size, count_parameters
from ppl_doubletree.model.model_check import check_model, check_sites
from ppl_doubletree.model.new_sites import named_axes, with_new_sites
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.prior_trace import Model, PriorTrace
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import effects_of
from ppl_doubletree.sampling import nuts, svi
from ppl_doubletree.sampling.draws import Draws, reported_sites, summarise_draws
from ppl_doubletree.sampling.whitening import Whitened, cavi_factors
from ppl_doubletree.settings import Settings

_REPORT_EVERY = 50
_COPIES_OF_DRAWS = 8


def check_method(problem: Problem, settings: Settings) -> None:
    """Refuse, before any work, what is too large for the method."""
    spec, mean_field = problem.spec, _is_mean_field(settings)
    method = "NUTS" if settings.method == "nuts" else f"SVI with the {settings.guide} guide"
    check_size(spec, problem.observations, method, summed=not mean_field)
    parameters, most = count_parameters(spec), spec.plan.dense_parameters
    if settings.method == "svi" and settings.guide == "full-rank" and parameters > most:
        raise InputError(
            f"A full-rank guide would cover {parameters:,} parameters, and the limit is {most:,}. "
            "Use the low-rank guide, or fewer symptoms, causes or classes."
        )
    draws = settings.draws * (settings.chains if settings.method == "nuts" else 1)
    check_memory(8.0 * _COPIES_OF_DRAWS * draws * parameters, "Use fewer draws or chains.")


def for_start(problem: Problem, settings: Settings, model: Model | None) -> Problem:
    """The problem that CAVI solves first. The mean-field guide keeps CAVI's K, which must follow the model's prior."""
    spec = problem.spec
    if model is None or spec.class_count_prior is None or not _is_mean_field(settings):
        return problem
    with seeded(settings.seed, spec.device):
        runs = [PriorTrace(model, spec, problem.observations) for _ in range(2)]
    check_sites(runs[0], spec)
    priors = torch.cat([run.class_count_log_prob().T for run in runs]).to(spec.dtype).exp()
    if not torch.allclose(priors, priors[:1]):
        raise InputError(
            "The mean-field guide keeps each K at CAVI's choice, so it cannot follow a prior on 'extra_classes' that "
            'differs by cause or depends on other sites. Use guide="full-rank" or method="nuts".'
        )
    return replace(problem, spec=replace(spec, class_count_prior=priors[0]))


def run_pyro(
    problem: Problem, settings: Settings, cavi: CaviFit, model: Model | None, progress: Progress | None
) -> PosteriorSummary:
    """Fit `model`, or else the built-in one, from CAVI's solution."""
    spec, observations = problem.spec, problem.observations
    guess, start = cavi.summary, cavi_factors(spec, cavi.state)
    start |= {name: dist.Delta(guess.effects[name][0]) for name in spec.likelihood_axes}
    with seeded(settings.seed, spec.device):
        if model is not None:
            check_model(model, spec, observations)
        model = model or generative_model
        prior = PriorTrace(model, spec, observations)
        latent, added = prior.latent, reported_sites(prior, spec)
        names = ["csmf", "stick_increment", "profile_logit", *effects_of(spec), *spec.likelihood_axes, *added]
        names = list(dict.fromkeys(names + ["slab_rate"] * ("slab_rate" in latent)))

        def summarise(draws: Draws, chains: int) -> PosteriorSummary:
            sampled = {name: draws[name] for name in (*names, "slab", "class_count") if name not in added}
            summary = summarise_draws(problem, sampled, {}, guess, chains)
            new = {name: draws[name].unflatten(0, (chains, -1)) for name in added}
            return with_new_sites(summary, problem, new, named_axes(prior))

        def report(step: int, _: Any) -> None:
            if progress and step % _REPORT_EVERY == 0:
                progress(f"SVI: step {step}")

        if _is_mean_field(settings):
            # As in CAVI, q(K_c) is a point.
            problem = replace(problem, spec=replace(spec, class_count=guess.class_count))
            guide, runs = svi.fit_mean_field(problem, settings, start, model, report)
            return _with_elbo(summarise(svi.draw_mean_field(problem, model, guide, names, settings.draws), 1), runs)

        if progress:
            progress("Measuring the posterior's curvature")
        target = Whitened(model, spec, observations, start, settings.method == "nuts" or settings.guide == "full-rank")
        if settings.method == "svi":
            points, run = svi.fit_gaussian(target, settings, report)
            return _with_elbo(summarise(target.density.complete(points, names), 1), [run])

        points, statistics = nuts.run_chains(target, settings, progress)
        draws = target.density.complete(points.flatten(0, 1), names)
    summary = summarise(draws, settings.chains)
    posterior = summary.groups["posterior"]
    statistics["lp"] = to_numpy(draws["lp"].view(settings.chains, -1))
    sampler = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in statistics.items()},
        coords={axis: posterior[axis] for axis in ("chain", "draw")},
    )
    diagnostics, found = nuts.diagnose(posterior, statistics)
    return summary.extended(groups={"sample_stats": sampler}, diagnostics=diagnostics, warnings=found)


def _is_mean_field(settings: Settings) -> bool:
    return settings.method == "svi" and settings.guide == "mean-field"


def _with_elbo(summary: PosteriorSummary, runs: list[svi.SviTrace]) -> PosteriorSummary:
    converged, steps = all(run.converged for run in runs), [len(run.elbo) for run in runs]
    warning = ConvergenceWarning(f"SVI's ELBO had not settled after {steps[0]} steps. Raise --steps.")
    return replace(
        summary,
        elbo=torch.cat([run.elbo for run in runs]),
        diagnostics={"converged": converged, "stage_sweeps": steps},
        warnings=[] if converged else [warning],
    )
