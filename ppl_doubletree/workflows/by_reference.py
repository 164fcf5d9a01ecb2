"""The method "reference": `dt.reference` does the fitting, and the engine summarises where it ends."""

from __future__ import annotations

import math

import numpy as np
import torch

from ppl_doubletree import reference
from ppl_doubletree.cavi.chunks import by_chunk
from ppl_doubletree.cavi.method import summarise_member
from ppl_doubletree.cavi.schedule.loop import StageTrace
from ppl_doubletree.cavi.schedule.stages import FittedBatch, Schedule
from ppl_doubletree.cavi.schedule.starts import Start
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings


def run_reference(
    problem: Problem, settings: Settings, progress: Progress | None = None, start: Start | None = None
) -> PosteriorSummary:
    """Keep the run with the highest ELBO + log K!, among the restarts and, under "auto", the numbers of classes."""
    schedule, deaths = Schedule(problem.options, settings, progress), problem.observations
    floats = len(problem.deaths) * (5 * problem.spec.n_symptoms + 8 * problem.spec.n_causes * problem.spec.n_classes)
    check_memory(floats * problem.spec.dtype.itemsize, "Fit fewer deaths, or use --method cavi.")
    counts = [(start.spec if start else problem.spec).n_classes]
    if problem.options.n_classes == "auto" and not start:
        counts = list(range(1, counts[0] + 1))
    seeds = np.random.SeedSequence(settings.seed).generate_state(settings.restarts).tolist()
    runs, evidence = {}, dict.fromkeys(counts, -math.inf)
    for count in counts:
        given = as_given(problem.spec.with_classes(count), deaths)
        for number, seed in enumerate(seeds[:1] if start or count == 1 else seeds, start=1):
            q = as_q(given, start.state) if start else reference.init(given, seed)
            report = schedule.reporter(f"Algorithm 1 with K = {count}, start {number}")
            q, trace, settled = reference.fit(given, q, settings.tolerance, settings.max_sweeps, progress=report)
            if (value := float(trace[-1]) + math.lgamma(count + 1)) > evidence[count]:
                runs[count], evidence[count] = (q, trace, settled), value

    best = max(evidence, key=evidence.__getitem__)
    (q, trace, settled), spec = runs[best], problem.spec.with_classes(best)
    chunks = make_chunks(spec, [deaths])
    classes = by_chunk(chunks, q.r[deaths.cause < 0])
    run = StageTrace(as_state(spec, q), classes, trace[None], torch.tensor([settled]))
    certain = torch.eye(best).to(q.r)[spec.class_count - 1]
    solution = FittedBatch(Stage(spec, chunks, joint=False), [run], certain[None], trace[-1:], None)
    summary = summarise_member(problem, schedule, solution, 0).extended(warnings=_collapsed(spec, q))
    by_count = {"class_evidence": {str(count): value for count, value in evidence.items()}}
    return summary.extended(diagnostics=by_count if len(counts) > 1 else {})


def as_given(spec: Spec, deaths: Observations) -> reference.Given:
    """The engine's problem in the paper's symbols."""
    domain_tree, cause_tree = (
        reference.WeightedTree(tree.ancestry, tree.length, tree.level) for tree in (spec.domain_tree, spec.cause_tree)
    )
    return reference.Given(
        X=(deaths.answers > 0).to(spec.dtype).masked_fill(deaths.answers == 0, torch.nan),
        Y=deaths.cause,
        D=deaths.domain,
        domain_tree=domain_tree,
        cause_tree=cause_tree,
        K=spec.n_classes,
        d=spec.csmf_prior[:, 0],
        ab=spec.slab_prior.expand(spec.n_causes, -1, -1),
        fixed_s=spec.slab_value.masked_fill(spec.slab_free, torch.nan),
        fixed_tau=spec.variances.stick.masked_fill(spec.learned.stick, torch.nan),
        fixed_tau_star=spec.variances.profile.masked_fill(spec.learned.profile, torch.nan),
    )


def as_q(given: reference.Given, state: State) -> reference.Q:
    """The engine's state. It stores no bounds and no deaths, so the bounds are tight, and e and r are q(Y, Z)'s."""
    unset = given.X.new_empty(0)
    q = reference.Q(
        e=unset,
        r=unset,
        d=state.csmf[0, :, 0],
        p=torch.where(given.free, state.slab_logit[0].T.sigmoid(), given.fixed_s),
        mu_alpha=state.stick_mean[0].transpose(0, 1),
        sigma2_alpha=state.stick_sigma2[0].transpose(0, 1),
        sigma2_alpha_0=given.domain_tree.variance(state.stick_tau[0]),
        mu_gamma=state.profile_mean[0].mT,
        sigma2_gamma=state.profile_sigma2[0].mT,
        ab=state.slab_rate[0].transpose(0, 1),
        phi=unset,
        psi=unset,
        tau=state.stick_tau[0],
        tau_star=state.profile_tau[0],
    )
    q = reference.step_2(given, q)
    possible = given.unlabelled[:, None] | marks(given.Y, q.d.shape[1], torch.bool)
    scores = (reference.E_log(q.d)[given.D] + possible.to(q.d).log())[..., None] + reference.F(given, q)
    return q._replace(e=scores.logsumexp(2).softmax(-1), r=scores.logsumexp(1).softmax(-1))


def as_state(spec: Spec, q: reference.Q) -> State:
    """The inverse of `as_q`."""
    state = blank_state(spec, 1)._replace(
        csmf=q.d[None, :, None],
        slab_logit=q.p.T.logit(torch.finfo(spec.dtype).eps)[None],
        stick_mean=q.mu_alpha.transpose(0, 1)[None],
        stick_sigma2=q.sigma2_alpha.transpose(0, 1)[None],
        profile_mean=q.mu_gamma.mT[None],
        profile_sigma2=q.sigma2_gamma.mT[None],
        slab_rate=q.ab.transpose(0, 1)[None],
        stick_tau=q.tau[None],
        profile_tau=q.tau_star[None],
    )
    return state.map(torch.Tensor.contiguous)


def _collapsed(spec: Spec, q: reference.Q) -> list[Warning]:
    """Where the engine's floors would have held a learned variance up."""
    low = {
        "stick_variance": spec.learned.stick & (q.tau < spec.smallest.stick) & (spec.n_classes > 1),
        "profile_variance": spec.learned.profile & (q.tau_star < spec.smallest.profile),
    }
    return [
        FitWarning(
            f"The paper's Step 3 has no floor, and took a level's {name} below CAVI's, so the two methods' results "
            f"will differ. Near 0, that level's nodes cannot differ from their parents. To prevent it, fix {name}."
        )
        for name, levels in low.items()
        if levels.any()
    ]
