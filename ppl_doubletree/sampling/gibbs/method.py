"""The method "gibbs": what it refuses, and the way from a problem to a summary."""

from __future__ import annotations

from dataclasses import replace

import torch

from ppl_doubletree.cavi.method import CaviFit
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.model.marginal import count_parameters
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Spec, Variances
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.sampling.draws import Draws, summarise_draws
from ppl_doubletree.sampling.gibbs.class_weights import draw_slab_rates
from ppl_doubletree.sampling.gibbs.diagnosis import diagnose
from ppl_doubletree.sampling.gibbs.effects import coefficients_per_symptom
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.run import Checkpoint, draw_chains
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.settings import Settings

MAX_EFFECT_COST = 2**23  # deaths x symptoms x coefficients of a symptom
_COPIES_OF_DRAWS = 8


def check_gibbs(problem: Problem, settings: Settings) -> None:
    """Refuse, before any work, what the sampler cannot do."""
    spec, deaths = problem.spec, len(problem.deaths)
    if spec.has_symptom_effects and deaths * spec.n_symptoms * coefficients_per_symptom(spec) > MAX_EFFECT_COST:
        width = coefficients_per_symptom(spec)
        raise InputError(
            "With effects on the symptoms (covariates, reporting offsets or dependence), Gibbs needs a draw for every "
            f"answer. {deaths:,} deaths x {spec.n_symptoms:,} symptoms x {width:,} coefficients is "
            f"{deaths * spec.n_symptoms * width:,}, and the limit is {MAX_EFFECT_COST:,}. Leave those effects out, "
            "or use fewer deaths or symptoms, or CAVI."
        )
    pairs = deaths + int((problem.observations.cause < 0).sum()) * (spec.n_causes - 1)
    numbers = _COPIES_OF_DRAWS * settings.draws * count_parameters(spec) + 4 * pairs * spec.n_classes
    check_memory(
        spec.dtype.itemsize * settings.chains * numbers, "Use fewer chains, or fewer draws and a larger --thin."
    )


def run_gibbs(
    problem: Problem, settings: Settings, cavi: CaviFit, progress: Progress | None, checkpoint: Checkpoint | None
) -> PosteriorSummary:
    """`cavi` supplies the first chain's start, the variances and each cause's number of classes."""
    guess, observations = cavi.summary, problem.observations
    found: list[Warning] = []
    if problem.spec.class_count_prior is not None:
        found.append(
            FitWarning(
                "Gibbs holds each cause's number of classes at CAVI's choice, so the results leave out the doubt "
                "about those numbers. NUTS sums over them, on problems that it can reach."
            )
        )
    spec = replace(problem.spec, class_count=guess.class_count, class_count_prior=None)
    targets = [problem.layout.domains[code] for code in observations.domain[observations.cause < 0].unique().tolist()]
    cut = problem.options.cut and bool(targets)
    with seeded(settings.seed, spec.device), torch.inference_mode():
        kernel = Kernel.of(spec, make_chunks(spec, [observations], settings.chains), settings.variance_prior)
        kept = draw_chains(kernel, settings, cut, at_cavi(spec, cavi.state, settings.chains), progress, checkpoint)
        draws = Chains(*(field.flatten(0, 1) for field in kept))
        sampled = _sites(spec, draws)
    if progress:
        progress("Gibbs: summarising the draws")
    variances: Draws = {}
    if settings.variance_prior:
        variances = {f"{name}_variance": drawn for name, drawn in draws.variances._asdict().items()}
        spec = replace(spec, variances=Variances(*(drawn.mean(0) for drawn in draws.variances)))
    summary = summarise_draws(replace(problem, spec=spec), sampled, variances, guess, settings.chains)
    diagnostics, warnings = diagnose(summary.groups["posterior"], targets, cut)
    return summary.extended(diagnostics=diagnostics, warnings=[*found, *warnings])


def _sites(spec: Spec, draws: Chains) -> Draws:
    """The draws under the names of the Pyro model's sites."""
    named = {name: getattr(draws, name) for name in ("csmf", "stick_increment", "profile_logit", "slab")}
    if spec.any_slab_free:
        named["slab_rate"] = draw_slab_rates(spec, draws.slab)
    return named | draws.effects(spec) | {"class_count": spec.class_count.repeat(len(draws.csmf), 1)}
