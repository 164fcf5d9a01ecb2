"""The Gibbs sampler at PHMRC's size: the default run on deaths simulated from a fit of PHMRC, and an iteration's cost.

Run it on an idle machine. Delete .cache/*-lasting to start afresh.
"""

import time
import timeit
from functools import partial

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from ppl_doubletree.sampling.nuts import mixing
from ppl_doubletree.workflows.crosscheck import verdicts as gaps
from ppl_doubletree.workflows.warm_start import saved_state
from validation import designs
from validation.crosscheck_problems import JOINT
from validation.gibbs_designs import drawn_like
from validation.gibbs_phmrc import QUICK, computing, distances, variances_of
from validation.study import Study


def simulated(quick):
    """As many deaths in each site as PHMRC has, with as many answers missing, and with AP hidden."""
    deaths, *trees = designs.phmrc(quick)
    fitted = dt.DoubleTree(*trees, preset="paper").fit(deaths, **computing(quick)).tables
    return drawn_like(deaths, trees, fitted, fitted.class_weight).hide("AP"), trees


def default_run(deaths, trees, quick):
    began = time.perf_counter()
    fit = dt.DoubleTree(*trees).fit(deaths, method="gibbs", **QUICK if quick else {}, **computing(quick))
    seconds = time.perf_counter() - began
    r_hat, ess = mixing(fit.groups["posterior"].csmf.sel(domain="AP").values)
    figures = {"seconds": seconds, "threads": torch.get_num_threads(), "r_hat": r_hat, "ess": ess}
    return figures, gaps.results_of(fit), variances_of(fit), fit.tables


def iteration_costs(deaths, trees, quick):
    """The least of several timings, taken in turn so that a busy machine slows both alike."""
    fit = dt.DoubleTree(*trees, preset="paper").fit(deaths, restarts=1, max_sweeps=10, correct_intervals=False)
    for dtype in ("float32", "float64"):
        problem = dt.DoubleTree(*trees, preset="paper").problem(deaths, dtype=dtype)
        spec, state = problem.spec, saved_state(fit, problem.spec)
        chunks = make_chunks(spec, [problem.observations], 4)
        stage, kernel = Stage(spec, chunks), Kernel.of(spec, chunks)
        steps = [partial(sweep, stage, state)]
        steps += [partial(kernel.step, at_cavi(spec, state, count)) for count in (1, 4)]
        number = 1 if quick else 5
        with torch.inference_mode():
            times = [
                [timeit.timeit(one, timer=time.process_time, number=number) for one in steps] for _ in range(number)
            ]
        cavi, alone, batch = np.min(times, axis=0) / number
        yield {"dtype": dtype, "sweep_ms": 1e3 * cavi, "one_chain": alone / cavi, "each_of_four": batch / 4 / cavi}


def main():
    study, rows = Study(__doc__), []
    ((deaths, trees),) = study.map(simulated, [(study.quick,)], lasting=True)
    task = (deaths, trees, study.quick)
    ((figures, exact, variances, means),) = study.map(default_run, [task], lasting=True, keys=[study.quick])
    study.save("gibbs_default_run", pd.DataFrame([figures]))
    for name, options, start in (
        ("paper", {}, None),
        ("joint", JOINT, None),
        ("joint, from the sampler", JOINT, means),
    ):
        model = dt.DoubleTree(*trees, preset="paper", **options, **variances)
        fit = model.fit(deaths, start=start, **computing(study.quick))
        one = gaps.results_of(fit)
        ratio = (one.sd / exact.sd).values
        spread = dict(zip(("min_sd_ratio", "sd_ratio", "max_sd_ratio"), np.quantile(ratio, [0, 0.5, 1]), strict=True))
        rare = fit.tables.labelled_count.sum("domain").to_series().nsmallest(len(fit.layout.causes) // 4).index
        spread |= {
            "rare_share": one.csmf.sel(cause=list(rare)).sum().item(),
            "gibbs_rare_share": exact.csmf.sel(cause=list(rare)).sum().item(),
        }
        more = {"slab_bias": (one.slab - exact.slab).mean(), "elbo": fit.elbo().iloc[-1]}
        rows.append({"cavi": name} | distances(one, exact) | spread | more)
    study.save("gibbs_full_size", pd.DataFrame(rows).drop(columns=["profile", "class_weight"], errors="ignore"))
    study.save("gibbs_iteration", pd.DataFrame(iteration_costs(deaths, trees, study.quick)))


if __name__ == "__main__":
    main()
