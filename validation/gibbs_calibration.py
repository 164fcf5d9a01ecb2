"""Simulation-based calibration of the Gibbs sampler, and the coverage of its intervals where causes overlap heavily.

The data sets are those of `coverage.py`, drawn from the prior. Each has one chain, and a batch of them runs at once.
The draws are kept in .cache/sample-lasting; delete it to start afresh.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import stats

import ppl_doubletree as dt
from ppl_doubletree.cavi.method import run_cavi
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.run import draw_chains
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from ppl_doubletree.sampling.gibbs.variates import gamma_terms
from ppl_doubletree.settings import Settings
from validation.coverage import CAUSES, overlapping, true_variances
from validation.designs import DOMAINS, TARGET
from validation.study import COLOURS, Study, panels

BATCH, RANKS, BINS = 40, 100, 10
# By the posterior and the variances: the preset, the sampler's settings, and how many data sets to take at most.
RUNS = {
    ("joint", "true"): ("paper", {"draws": 297, "thin": 3}, None),
    ("joint", "CAVI's"): ("paper", {"draws": 400, "thin": 2}, 40),
}


def sample(preset, variances, settings, seeds):
    """By quantity, the truth (data set, entry) and the draws (data set, draw, entry). Classes are left as sampled."""
    simulations, chosen = [overlapping(seed, "heavy") for seed in seeds], Settings.choose(method="gibbs", **settings)
    model = dt.DoubleTree(DOMAINS, CAUSES, preset=preset, **true_variances("heavy") if variances == "true" else {})
    problems = [model.problem(one.deaths.hide(TARGET), dtype=chosen.dtype) for one in simulations]
    spec, target = problems[0].spec, DOMAINS.leaves.index(TARGET)
    state = blank_state(spec, len(seeds))
    if variances == "CAVI's":
        fits = run_cavi(problems, replace(chosen, correct_intervals=False))
        state = State(*map(torch.cat, zip(*(fit.state for fit in fits), strict=True)))
    with seeded(seeds[0], spec.device), torch.inference_mode():
        kernel = Kernel.of(spec, make_chunks(spec, [one.observations for one in problems]), chosen.variance_prior)
        kept = draw_chains(kernel, chosen, model.options.cut, at_cavi(spec, state, len(seeds)))

    def true(name):
        return torch.tensor(np.stack([one.truth[name].values for one in simulations]))

    found = {"the target's CSMF": (true("csmf")[:, target], kept.csmf[:, :, target])}
    if variances == "true":
        sticks = torch.einsum("u,bduc,bducs->bdcs", spec.domain_tree.ancestry[target], kept.slab, kept.stick_increment)
        found |= {
            "profiles": (true("profile").logit(), kept.profile_logit),
            "indicators": (true("slab").mT[:, 1:], kept.slab[:, :, 1:]),
            "the target's class weights": (true("stick_logit")[:, :, target], sticks),
        }
    return {name: (truth.flatten(1).numpy(), draws.flatten(2).numpy()) for name, (truth, draws) in found.items()}


def ranks(truth, draws):
    """The truth's place among evenly spaced draws, as a share. Ties, which indicators have, are broken at random."""
    draws = draws[:, :: -(-draws.shape[1] // (RANKS - 1))]
    below, tied = (draws < truth[:, None]).sum(1), (draws == truth[:, None]).sum(1)
    return (below + np.random.default_rng(0).integers(tied + 1) + 0.5) / (draws.shape[1] + 1)


def uniformity(name, shares):
    """A chi-square test for each entry, whose data sets are independent."""
    counts = np.stack([np.histogram(one, BINS, (0, 1))[0] for one in shares.T])
    p = stats.chisquare(counts, axis=1).pvalue
    return {
        "quantity": name,
        "data_sets": len(shares),
        "entries": len(p),
        "rejected_at_5_percent": (p < 0.05).mean(),
        "bonferroni_p": min(p.min() * len(p), 1),
        "in_the_outer_tenth": (np.abs(shares - 0.5) > 0.45).mean(),
    }


def coverage(truth, draws):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    held = ((lower <= truth) & (truth <= upper)).mean(1)
    accuracy = [dt.metrics.csmf_accuracy(one.mean(0), exact) for one, exact in zip(draws, truth, strict=True)]
    return {
        "data_sets": len(truth),
        "coverage": held.mean(),
        "coverage_se": stats.sem(held),
        "width": (upper - lower).mean(),
        "csmf_accuracy": np.mean(accuracy),
    }


def polya_gamma_error(count, tilt):
    """The largest gap between the distribution functions of PG(count, tilt) and of what is drawn in its place.

    It comes from inverting their characteristic functions, and so has no Monte Carlo error.
    """
    exact = 2 / (((2 * np.arange(1000) + 1) * np.pi) ** 2 + tilt**2)
    scales, shapes, _ = (one.double().numpy() for one in gamma_terms(torch.tensor(float(count)), torch.tensor(tilt)))
    sd, step = np.sqrt(count * (exact**2).sum()), 0.1
    t = np.arange(step / 2, 60, step)[:, None]

    def centred(scale, shape):
        turn = 1j * t * scale / sd
        return np.exp(-(shape * (np.log1p(-turn) + turn)).sum(1, keepdims=True))

    waves = np.exp(-1j * t * np.linspace(-5, 10, 301)) * (centred(exact, count) - centred(scales, shapes))
    return np.abs((waves.imag / t).sum(0)).max() * step / np.pi


def histograms(shares):
    figure, axes = panels(1, len(shares), (10, 2.4), sharey=True)
    for axis, (name, one) in zip(axes[0], shares.items(), strict=True):
        axis.hist(one.ravel(), 2 * BINS, range=(0, 1), density=True, color=COLOURS[0], rwidth=0.9)
        axis.axhline(1, color="0.2", lw=0.8)
        axis.set(title=name[0].upper() + name[1:], xlabel="Rank of the truth")
    axes[0, 0].set_ylabel("Density")
    return figure


def main():
    study, rows = Study(__doc__, replicates=320), []
    quick = (
        {"warmup": 3, "draws": 9, "thin": 1, "inner_steps": 1, "restarts": 1, "max_sweeps": 2} if study.quick else {}
    )
    for (posterior, variances), (preset, settings, most) in RUNS.items():
        batches = study.seed_batches(BATCH)[: most and most // BATCH]
        parts = study.map(sample, [(preset, variances, settings | quick, seeds) for seeds in batches], lasting=True)
        found = {
            name: [np.concatenate(one) for one in zip(*(part[name] for part in parts), strict=True)]
            for name in parts[0]
        }
        rows.append({"posterior": posterior, "variances": variances} | coverage(*found["the target's CSMF"]))
        if variances == "true":
            shares = {name: ranks(*pair) for name, pair in found.items()}
            study.save("gibbs_ranks", pd.DataFrame([uniformity(*item) for item in shares.items()]))
            study.save_figure("gibbs_ranks", histograms(shares))
    study.save("gibbs_coverage", pd.DataFrame(rows))
    cases = [(count, tilt) for count in (1, 10, 1000, 100_000) for tilt in (0.01, 2.0, 5.0, 10.0, 25.0)]
    errors = [(*case, polya_gamma_error(*case)) for case in cases[: 1 if study.quick else None]]
    study.save("gibbs_polya_gamma", pd.DataFrame(errors, columns=["count", "tilt", "kolmogorov_distance"]))


if __name__ == "__main__":
    main()
