"""What an EP fit reports and saves."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.saved_state import pack_state
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import expected_sigmoid, summarise
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.ep.intervals import linear_response
from ppl_doubletree.ep.loop import Settling, limit
from ppl_doubletree.ep.spread import ProfileSpread
from ppl_doubletree.ep.sweep import Cavity
from ppl_doubletree.errors import ConvergenceWarning
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings


class Learned(NamedTuple):
    """What the first stage leaves for the second, and a fit saves. `sites` has the precisions that the answers give."""

    spec: Spec
    state: State
    sites: EffectQuadratic
    labelled: Background
    unlabelled: Background

    @property
    def spread(self) -> ProfileSpread:
        return ProfileSpread(self.spec, self.state, self.sites)


def summary_of(
    learned: Learned, deaths: Observations, schedule: Schedule, responding: Settling | None = None
) -> PosteriorSummary:
    """CAVI's summary of the state, with the margins of the joint Gaussian, and without the deaths' probabilities.

    `responding` is the run on these `deaths` whose linear response is to give the CSMFs' covariance.
    """
    spec, changes, response = learned.spec, schedule.changes, None
    spread = changes.csmf_spread() if changes else None
    if responding is not None:
        if schedule.progress:
            schedule.progress("EP: the intervals")
        fixed = learned.sites if responding.stage.profiles == "none" else None
        response = linear_response(responding, deaths, schedule.settings.seed, spread, fixed)
        if changes and spread and spec.n_causes > 1:
            changes.widen(*response.of_all_targets)
    stage, joint = Stage(spec, []), learned.spread
    summary, variances = summarise(stage, learned.state, None, deaths, response, spread), joint.effect_variances()
    profile = Moments(summary.profile_logit_mean, joint.profile_variance())
    return replace(
        summary,
        profile=expected_sigmoid(profile),
        profile_logit_sd=profile.variance.sqrt(),
        effects={name: (mean, variances[name].sqrt()) for name, (mean, _) in summary.effects.items()},
        groups={"state": pack_state(stage, learned.state, (), learned.labelled, learned.unlabelled, learned.sites)},
        diagnostics={} if response is None else {"response_stiffness": response.stiffness},
        warnings=[] if response is None else response.warnings(),
    )


def log_densities(run: Settling) -> Float[Tensor, "death 2"]:
    """Each death's log density under its cavity (Opper and Winther 2000), then under the posterior, in input order."""
    stage, (state, shares, *_) = run.stage, run.beliefs
    found = [
        torch.stack([Cavity(stage, state, chunk, part).scores.logsumexp((2, 3)) for part in (share, share * 0)], dim=2)
        for chunk, share in zip(stage.chunks, shares, strict=True)
    ]
    return in_input_order(stage.chunks, found, 0)


def with_densities(summary: PosteriorSummary, densities: Float[Tensor, "death 2"]) -> PosteriorSummary:
    left_out, fitted = to_numpy(densities).astype(float).T
    found = xr.Dataset({"log_density": ("fitted_death", left_out), "fitted_log_density": ("fitted_death", fitted)})
    score = {"elpd_loo": float(left_out.sum()), "elpd_loo_se": float(left_out.std() * len(left_out) ** 0.5)}
    return summary.extended(groups={"leave_one_out": found}, diagnostics=score)


def judged(summary: PosteriorSummary, sweeps: int, change: float, settings: Settings) -> PosteriorSummary:
    """With the diagnostics of one more stage, which came before any that it has."""
    change = max(change, summary.diagnostics.get("last_change", 0.0))
    found = [warning for warning in summary.warnings if not isinstance(warning, ConvergenceWarning)]
    if change > limit(settings):
        found.append(
            ConvergenceWarning(
                f"EP had not settled after {settings.max_sweeps} sweeps, so the results may be off: a sweep still "
                f"moves the probabilities by {change:.1g} on average, and the limit is {limit(settings):.1g}. Raise "
                "--max-sweeps. If that does not help, fit fewer classes, or use --method gibbs."
            )
        )
    stages = [sweeps, *summary.diagnostics.get("stage_sweeps", ())]
    diagnostics = {"converged": change <= limit(settings), "last_change": change, "stage_sweeps": stages}
    return replace(summary, warnings=found).extended(diagnostics=diagnostics)
