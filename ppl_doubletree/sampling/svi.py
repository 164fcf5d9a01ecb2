"""The method "svi": Pyro's SVI, with CAVI's family or a Gaussian autoguide."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from jaxtyping import Float
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoMultivariateNormal, init_to_feasible
from pyro.optim import ClippedAdam
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.prior_trace import Model, PriorTrace
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import redirected
from ppl_doubletree.model.spec import Observations
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.muting import muted
from ppl_doubletree.sampling.guides import MeanFieldGuide
from ppl_doubletree.sampling.mean_field import MeanFieldModel
from ppl_doubletree.sampling.whitening import Whitened
from ppl_doubletree.settings import Settings

# Called after each step with its number, counted over all stages, and the guide.
Callback = Callable[[int, Any], None]

_RANK = 20
_FIRST_RATE, _LAST_RATE = 0.1, 0.005
_GAUSSIAN_RATE = 0.3  # relative to those: a Gaussian guide starts with about the right scale
_MEMORY_RATE = 3.0  # how much faster than the parameters the deaths' factors move
_FEWEST_STEPS = 200
_LEVEL = 1e-4  # a relative gain in the ELBO, over an eighth of the steps, that counts as none


class SviTrace(NamedTuple):
    """One noisy estimate of the ELBO per step, and whether they had stopped rising."""

    elbo: Float[Tensor, "step"]
    converged: bool


def fit_mean_field(
    problem: Problem,
    settings: Settings,
    start: Mapping[str, dist.TorchDistribution] | None = None,
    model: Model = generative_model,
    callback: Callback | None = None,
) -> tuple[MeanFieldGuide, list[SviTrace]]:
    """Fit CAVI's family, from a cold start unless `start` is given. Under the cut, each stage takes `steps` steps.

    Each cause has `problem.spec.class_count` classes. The CSMFs so far are `guide.distributions()["csmf"].mean`.
    """
    spec, observations = problem.spec, problem.observations
    guide, runs = MeanFieldGuide(model, spec, observations, start or {}), list[SviTrace]()

    def stage(deaths: Observations) -> None:
        objective = MeanFieldModel(model, spec, deaths, guide, problem.options.joint)
        done = len(runs) * settings.steps

        def after(step: int, rate: float) -> None:
            objective.remember(_MEMORY_RATE * rate)
            if callback:
                callback(done + step, guide)

        def with_parameters() -> None:
            for number, parameter in enumerate(guide.parameters()):
                if parameter.requires_grad:
                    pyro.param(f"guide.{number}", parameter)
            guide()

        with redirected(False):  # the guide makes every draw
            runs.append(_ascend(objective, with_parameters, settings.steps, lambda _: 1.0, after))

    if problem.options.cut and bool((observations.cause < 0).any()):
        stage(observations.take(observations.cause >= 0))
        on_symptoms = (name for term in terms_of(spec, on_sticks=False) for name in term.axes)
        for name in guide.factors.keys() & {"profile_increment", *on_symptoms, *spec.likelihood_axes}:
            for parameter in guide.factors[name].parameters:
                parameter.requires_grad_(False)
    stage(observations)
    return guide, runs


def draw_mean_field(
    problem: Problem, model: Model, guide: MeanFieldGuide, names: list[str], count: int
) -> dict[str, Tensor]:
    """Draws of the named sites, "slab" and "class_count"."""
    spec, factors = problem.spec, guide.distributions()
    draws: dict[str, list[Tensor]] = {name: [] for name in names}
    with torch.no_grad(), pyro.validation_enabled(False):
        for _ in range(count):
            drawn = {name: factor.sample() for name, factor in factors.items()}
            values = PriorTrace(model, spec, problem.observations, drawn).values
            for name in names:
                draws[name].append(values[name])
        chance = torch.where(spec.slab_free[:, None], guide.slab_logit.sigmoid(), spec.slab_value[:, None])
    discrete = {"slab": chance.expand(count, -1, -1).bernoulli(), "class_count": spec.class_count.expand(count, -1)}
    return {name: torch.stack(rows) for name, rows in draws.items()} | discrete


def fit_gaussian(
    target: Whitened, settings: Settings, callback: Callback | None = None
) -> tuple[Float[Tensor, "draw parameter"], SviTrace]:
    """Fit a full-rank or low-rank Gaussian to the marginalised posterior, and draw from it."""
    flat = dist.Normal(torch.zeros_like(target.centre), 1).to_event(1).mask(False)
    log_jacobian, low_rank = target.log_jacobian(), settings.guide == "low-rank"

    def objective() -> None:
        pyro.factor("marginal", log_jacobian - target.potential(pyro.sample("point", flat)))

    def pace(name: str) -> float:
        # A step in every entry of a row should move a variance no more than a step in its own scale.
        width = {"scale_tril": len(target.centre), "cov_factor": _RANK}.get(name.rpartition(".")[2], 1)
        return _GAUSSIAN_RATE / width**0.5

    family, more = (AutoLowRankMultivariateNormal, {"rank": _RANK}) if low_rank else (AutoMultivariateNormal, {})
    guide = family(objective, init_loc_fn=init_to_feasible, init_scale=1.0, **more)
    with pyro.get_param_store().scope():
        run = _ascend(objective, guide, settings.steps, pace, lambda step, _: callback and callback(step, guide))
        return target.to_point(guide.get_posterior().sample((settings.draws,))), run


def _ascend(
    model: Callable[[], None],
    guide: Callable[[], Any],
    steps: int,
    pace: Callable[[str], float],
    after: Callable[[int, float], object],
) -> SviTrace:
    """The step size falls geometrically, and the parameters end as their average over the last quarter."""
    decay, trace = (_LAST_RATE / _FIRST_RATE) ** (1 / steps), []
    fixed = {"lrd": decay, "betas": (0.9, 0.99), "clip_norm": torch.inf}
    by_name: Any = lambda name: {"lr": _FIRST_RATE * pace(name), **fixed}  # noqa: E731
    svi = SVI(model, guide, ClippedAdam(by_name), Trace_ELBO())
    store, averages = pyro.get_param_store(), dict[str, Tensor]()
    with store.scope(), pyro.validation_enabled(False), muted(UserWarning):
        for step in range(1, steps + 1):
            trace.append(-svi.step())
            if not math.isfinite(trace[-1]):
                raise InputError(
                    f"The ELBO is not finite at step {step} of SVI. Check the priors, or use --dtype float64."
                )
            if (averaged := step - 3 * steps // 4) > 0:
                for name, value in store.named_parameters():
                    averages[name] = averages.get(name, value.detach()).lerp(value.detach(), 1 / averaged)
            after(step, _FIRST_RATE * decay**step)
        for name, value in store.named_parameters():
            value.detach().copy_(averages[name])
    elbo = torch.tensor(trace, dtype=torch.float64, device="cpu")
    return SviTrace(elbo, _is_level(elbo))


def _is_level(elbo: Float[Tensor, "step"]) -> bool:
    if len(elbo) < _FEWEST_STEPS:
        return False
    earlier, later = elbo[-2 * (len(elbo) // 8) :].view(2, -1)
    error = ((earlier.diff().var() + later.diff().var()) / (2 * len(later))).sqrt()
    return bool(later.mean() - earlier.mean() < 3 * error + _LEVEL * later.mean().abs())
