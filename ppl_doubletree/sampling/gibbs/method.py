"""The method "gibbs": what it refuses, and the way from a problem to a summary."""

from __future__ import annotations

from dataclasses import replace

import torch

from ppl_doubletree.cavi.method import CaviFit
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.model.marginal import count_parameters
from ppl_doubletree.model.model_check import check_model
from ppl_doubletree.model.new_sites import named_axes, with_new_sites
from ppl_doubletree.model.prior_trace import Model
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.randomness import redirected, seeded
from ppl_doubletree.model.spec import Variances
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import n_features
from ppl_doubletree.sampling.draws import Draws, reported_sites, summarise_draws
from ppl_doubletree.sampling.gibbs.changed import Mover, blocks_to_move
from ppl_doubletree.sampling.gibbs.class_weights import draw_slab_rates
from ppl_doubletree.sampling.gibbs.diagnosis import diagnose
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.run import Checkpoint, draw_chains
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.settings import Settings

_COPIES_OF_DRAWS, _COPIES_OF_GRAMS = 8, 6
_SETTLING_SHARE = 5  # a mover's first step has one move for so many iterations of the warm-up
_WORTH_RECORDING = 20  # iterations of warm-up


def check_gibbs(problem: Problem, settings: Settings) -> None:
    """Refuse, before any work, what would not fit in memory."""
    spec = problem.spec
    pairs = len(problem.deaths) + int((problem.observations.cause < 0).sum()) * (spec.n_causes - 1)
    width = n_features(spec) + spec.sizes["cause_edge"] * spec.n_terms * (spec.symptom_effects == "tree")
    numbers = _COPIES_OF_DRAWS * settings.draws * count_parameters(spec) + 4 * pairs * spec.n_classes
    numbers += _COPIES_OF_GRAMS * spec.n_symptoms * width * (width + spec.n_causes * spec.n_classes)
    check_memory(
        spec.dtype.itemsize * settings.chains * numbers, "Use fewer chains, or fewer draws and a larger --thin."
    )


def run_gibbs(
    problem: Problem,
    settings: Settings,
    cavi: CaviFit,
    progress: Progress | None,
    checkpoint: Checkpoint | None,
    model: Model | None = None,
) -> PosteriorSummary:
    """Sample `model`, or else the built-in one. `cavi` supplies the first chain's start and the variances."""
    spec, guess, observations = problem.spec, cavi.summary, problem.observations
    targets = [problem.layout.domains[code] for code in observations.domain[observations.cause < 0].unique().tolist()]
    cut = problem.options.cut and bool(targets)
    with seeded(settings.seed, spec.device):
        if model is not None:
            check_model(model, spec, observations)
        blocks = blocks_to_move(model, spec, observations, cut)
        added = sum(
            block.placeholders[name].numel() for block in blocks for name in block.added if name in block.unknowns
        )
        check_memory(3.0 * spec.dtype.itemsize * settings.chains * settings.draws * added, "Use fewer draws or chains.")
        with redirected(False), torch.no_grad() if blocks else torch.inference_mode():
            start = at_cavi(replace(spec, likelihoods=cavi.spec.likelihoods), cavi.state, settings.chains)
            settling, record = settings.warmup // _SETTLING_SHARE, settings.warmup >= _WORTH_RECORDING
            movers = [Mover(block, start, settling, record) for block in blocks]
            kernel = Kernel.of(
                spec, make_chunks(spec, [observations], settings.chains), settings.variance_prior, movers
            )
            kept = draw_chains(kernel, settings, cut, start, progress, checkpoint)
            draws = kept.map(lambda field: field.flatten(0, 1))
            sampled = _sites(kernel, draws)
        runs = [block.run(mover.walk.point[0]) for block, mover in zip(blocks, movers, strict=True)]
    if progress:
        progress("Gibbs: summarising the draws")
    variances: Draws = {}
    if settings.variance_prior:
        variances = {f"{name}_variance": drawn for name, drawn in draws.variances._asdict().items()}
        spec = replace(spec, variances=Variances(*(drawn.mean(0) for drawn in draws.variances)))
    summary = summarise_draws(replace(problem, spec=spec), sampled, variances, guess, settings.chains)
    for run in runs:
        new = [name for name in reported_sites(run, spec) if name in kept.sites]
        summary = with_new_sites(summary, problem, {name: kept.sites[name] for name in new}, named_axes(run))
    watched = [*summary.diagnostics.get("new_sites", ()), *spec.likelihood_axes]
    acceptance = [float(mover.walk.accepted.min()) / mover.walk.moves for mover in movers if mover.walk.moves]
    diagnostics, warnings = diagnose(
        summary.groups["posterior"], targets, cut, watched, acceptance, kernel.counts_classes
    )
    return summary.extended(diagnostics=diagnostics, warnings=warnings)


def _sites(kernel: Kernel, draws: Chains) -> Draws:
    """The draws under the names of the built-in model's sites."""
    spec = kernel.spec
    named = {name: getattr(draws, name) for name in ("csmf", "stick_increment", "profile_logit", "slab", "class_count")}
    if spec.any_slab_free and not any("slab" in mover.block.sites for mover in kernel.movers):
        named["slab_rate"] = draw_slab_rates(spec, draws.slab)
    sites = {name: draws.sites[name] for name in ("slab_rate", *spec.likelihood_axes) if name in draws.sites}
    return named | draws.effects(spec) | sites
