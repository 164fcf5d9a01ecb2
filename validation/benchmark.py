"""Speed, as ratios within one run. The times are the processor's, but for whole commands and rows about all cores.

`--only GROUP ...` runs some groups of rows, and replaces only those in the table. The unit of several rows is the four
dense float64 products of a sweep on PHMRC: the signed answers and their mask, each times a (symptom x cause-class)
matrix and each under the transposed responsibilities.
"""

import argparse
import json
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.schedule.starts import jittered, one_class_anchor
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.compiling import compiled_sweep
from ppl_doubletree.cavi.speed.extrapolation import Ascent
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.sampling.svi import fit_mean_field
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.by_reference import as_given
from validation import yardsticks
from validation.designs import CAUSES, DOMAINS, TARGET, phmrc, simulation_one, target_rows
from validation.gibbs_phmrc import QUICK, computing
from validation.operations import Copies, Operations
from validation.study import Study

EXTENSIONS = {
    "sparse K": {"n_classes": "sparse"},
    "1 categorical covariate": {"covariates": ["sex"]},
    "2 covariates, shared": {"covariates": ["age", "sex"]},
    "2 covariates, on the cause tree": {"covariates": ["age", "sex"], "symptom_effects": "tree"},
    "2 strata": {"strata": ["sex"]},
    "dependence on 4 answers": {"dependence": 4},
    "reporting offsets": {"reporting_offsets": True},
}
_MOST_DRAWS = 500  # the default


# It runs the command, then reports the seconds that `DoubleTree.fit` took.
_COMMAND = """
import json, sys, time
from ppl_doubletree.cli import jobs, main
plain = jobs._fit_and_write
def watched(model, *rest):
    fit = model.fit
    def timed(*arguments, **settings):
        start, result = time.perf_counter(), fit(*arguments, **settings)
        json.dump(time.perf_counter() - start, open("fit_seconds", "w"))
        return result
    model.fit = timed
    plain(model, *rest)
jobs._fit_and_write = watched
main.main()
"""
# A small go-between starts it, since it would inherit this process's peak.
_GO_BETWEEN = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-c", *sys.argv[1:]], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed(function, clock=time.perf_counter):
    start = clock()
    result = function()
    return clock() - start, result


def cost(function):
    return timed(function, time.process_time)[0]


def median_seconds(*functions, repeats, clock=time.perf_counter):
    """The functions take turns, so that a change in the machine's load falls on all alike."""
    times = [[timed(function, clock)[0] for function in functions] for _ in range(repeats + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


median_cost = partial(median_seconds, clock=time.process_time)


def write(folder, deaths, domains, causes):
    for start in range(0, len(deaths), 50_000):
        part = deaths.take(slice(start, start + 50_000)).to_frame()
        part.to_csv(folder / "deaths.csv", mode="a", header=start == 0, index=False)
    domains.to_frame().to_csv(folder / "domains.csv", index=False)
    causes.to_frame().to_csv(folder / "causes.csv", index=False)


def whole_command(folder, *flags):
    """The seconds and peak of `ppl-doubletree fit` on what `write` wrote, and the seconds of the fit within it."""
    fit = ["fit", "deaths.csv", "--domain-tree", "domains.csv", "--cause-tree", "causes.csv", "--out", "out", *flags]
    command = [sys.executable, "-c", _GO_BETWEEN, _COMMAND, *fit]
    seconds, done = timed(lambda: subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE))
    return {
        "seconds": seconds,
        "fit_seconds": json.loads(Path(folder, "fit_seconds").read_text()),
        "peak_gb": int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def sweeper(problem, copies=1, run=sweep):
    """One step of the real loop: a sweep of all deaths, its ELBO and its extrapolation."""
    spec, chunks = problem.spec, make_chunks(problem.spec, [problem.observations], copies)
    anchor = one_class_anchor(spec, [chunk for chunk in chunks if chunk.labelled], 1)
    ascent = Ascent(Stage(spec, chunks, problem.options.joint), jittered(spec, anchor, copies, 0), None, True, run)
    return torch.inference_mode()(ascent.step)


def reference_sweeper(problem):
    """The same for the reference: one turn of Algorithm 1, with its ELBO."""
    given = as_given(problem.spec, problem.observations)
    q = dt.reference.init(given)
    return lambda: dt.reference.elbo(given, dt.reference.sweep(given, q))


def four_products(problem):
    """In their fastest form: joined in pairs, and laid out as the engine lays them out."""
    signed = problem.observations.answers.double()
    design, width = torch.cat([signed, signed.abs()], dim=1), problem.spec.n_causes * problem.spec.n_classes
    shares, weights = (torch.rand(width, size, dtype=torch.float64) for size in design.shape)
    return lambda: (weights @ design.T, shares @ design)


def hidden_ap(quick):
    deaths, *trees = phmrc(quick)
    return deaths.hide("AP"), trees


def base_fit(deaths, trees):
    model = dt.DoubleTree(*trees, preset="two-stage")
    return median_cost(lambda: model.fit(deaths, correct_intervals=False), repeats=1)[0]


def sweeps(quick):
    (deaths, trees), repeats = hidden_ap(quick), 2 if quick else 50
    problem = dt.DoubleTree(*trees, preset="paper").problem(deaths)
    yield "a paper sweep / four products", *median_cost(sweeper(problem), four_products(problem), repeats=repeats)
    turns = reference_sweeper(problem), sweeper(problem)
    yield "a sweep of the reference / a paper sweep", *median_cost(*turns, repeats=repeats // 2)
    alone, together = median_cost(sweeper(problem), sweeper(problem, 4), repeats=repeats // 2)
    yield "4 restarts in turn / as one batch", 4 * alone, together


def default_fit(quick):
    deaths, trees = hidden_ap(quick)
    products = four_products(dt.DoubleTree(*trees, preset="paper").problem(deaths))
    (fit,) = median_cost(lambda: dt.DoubleTree(*trees).fit(deaths), repeats=1 if quick else 3)
    yield "the default fit / four products", fit, *median_cost(products, repeats=2 if quick else 50)


def command(quick):
    (deaths, trees), bare = hidden_ap(quick), [sys.executable, "-c", "import torch"]
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), deaths, *trees)
        runs = [
            (whole_command(scratch), timed(lambda: subprocess.run(bare, check=True))[0])
            for _ in range(1 if quick else 3)
        ]
    around = np.median([(run["seconds"] - run["fit_seconds"], unit) for run, unit in runs], axis=0)
    yield "a whole fit command less its fit / import torch", *around


def fits(quick):
    deaths, trees = hidden_ap(quick)
    for name in ("paper", "two-stage"):
        fit = partial(dt.DoubleTree(*trees, preset=name).fit, deaths)
        with_intervals, without = median_cost(fit, partial(fit, correct_intervals=False), repeats=1)
        yield f"{name}: corrected intervals / the fit", with_intervals - without, without
        yield f"{name}: an EP fit / a CAVI fit, both with intervals", cost(partial(fit, method="ep")), with_intervals
    plain = cost(partial(fit, correct_intervals=False, accelerate=False))
    yield "two-stage: a fit without extrapolation / with it", plain, without


def against_gibbs(quick, classes):
    """On deaths simulated at PHMRC's size, where the sampler can converge.

    Its run is extended by a quarter at a time until it passes its own test, so it is about the shortest that does. Its
    cost is that of the first fit and of the iterations that were added, and not of the summaries in between.
    """
    deaths = dt.Deaths.from_frame(yardsticks.tables_like_phmrc(classes, quick)["AP"]).hide("AP")
    for name in ("paper", "two-stage"):
        fit = partial(dt.DoubleTree(*phmrc(quick)[1:], classes, preset=name).fit, deaths, **computing(quick))
        by_ep, lengths = cost(partial(fit, method="ep")), QUICK if quick else yardsticks.RUNS[name, classes]
        with tempfile.TemporaryDirectory() as scratch:
            sample = partial(fit, method="gibbs", checkpoint=Path(scratch, "run"), **lengths)
            draws, (seconds, run) = lengths["draws"], timed(sample, time.process_time)
            while not (run.diagnostics["converged"] or quick or draws > _MOST_DRAWS):
                again, draws = cost(partial(sample, draws=draws)), draws + lengths["draws"] // 4
                longer, run = timed(partial(sample, draws=draws), time.process_time)
                seconds += longer - again
        print(f"{name}, K = {classes}: {draws} draws, R-hat {run.diagnostics['r_hat']:.3f}", file=sys.stderr)
        kind = "a converged" if run.diagnostics["converged"] else "an unconverged"
        yield f"{name}, K = {classes}: an EP fit / {kind} Gibbs run", by_ep, seconds


def compiling(quick):
    if not quick:
        deaths, trees = hidden_ap(quick)
        problem = dt.DoubleTree(*trees, preset="paper").problem(deaths)
        compiled = sweeper(problem, run=compiled_sweep())
        yield (
            "compiling a paper sweep / the base fit",
            timed(lambda: [compiled(), compiled()])[0],
            base_fit(deaths, trees),
        )
        yield "a paper sweep, compiled / plain", *median_cost(compiled, sweeper(problem), repeats=100)


def extensions(quick):
    """PHMRC's file has no covariates, so random ones stand in; they cost the same in each sweep."""
    deaths, trees = hidden_ap(quick)
    generator, frame, base = np.random.default_rng(0), deaths.to_frame(), base_fit(deaths, trees)
    extra = pd.DataFrame({"age": generator.normal(size=len(frame)), "sex": generator.choice(["f", "m"], len(frame))})
    described = dt.Deaths.from_frame(pd.concat([frame, extra], axis=1), covariates=["age", "sex"])
    for name, options in list(EXTENSIONS.items())[: 2 if quick else None]:
        model = dt.DoubleTree(*trees, preset="two-stage", **options)
        yield f"{name} / the base fit", cost(partial(model.fit, described, correct_intervals=False)), base


def on_all_cores(quick):
    """Run it on an idle machine."""
    deaths, trees = hidden_ap(quick)
    threads, rough = torch.get_num_threads(), {"correct_intervals": False}
    two_stage, auto = (dt.DoubleTree(*trees, count, preset="two-stage") for count in (2, "auto"))
    cases = {
        "--classes auto": lambda: auto.fit(deaths, **rough),
        "16 restarts": lambda: two_stage.fit(deaths, restarts=16, **rough),
        "the default fit": lambda: dt.DoubleTree(*trees).fit(deaths),
    }
    for name, work in list(cases.items())[: 1 if quick else None]:
        torch.set_num_threads(1)
        alone = timed(work)[0]
        torch.set_num_threads(threads)
        yield f"{name}: one core / all", alone, timed(work)[0]
    whole, scoring = phmrc(quick)[0], {"baselines": False, "resamples": 0}
    torch.set_num_threads(1)
    alone = timed(lambda: dt.evaluate(two_stage, whole, jobs=1, **scoring))[0]
    torch.set_num_threads(threads)
    yield "evaluate: one core / all", alone, timed(lambda: dt.evaluate(two_stage, whole, **scoring))[0]


def counts(quick):
    deaths, *trees = phmrc(quick)
    step = sweeper(dt.DoubleTree(*trees, preset="paper").problem(deaths.hide("AP")))
    step()
    with Operations() as seen:
        step()
    yield "tensor operations in a paper sweep, views aside", seen.kernels
    demo = dt.simulate(seed=0)
    with Operations() as seen, Copies() as copies:
        dt.DoubleTree(demo.domain_tree, demo.cause_tree).fit(demo.deaths.hide(demo.domain_tree.leaves[0]))
    yield "reads from the device in the demo's fit", seen.waits + copies.count


def single_precision(quick):
    deaths, *trees = phmrc(quick)
    for name in ("paper", "two-stage", "robust"):
        model = dt.DoubleTree(*trees, preset=name)
        (wide, first), (narrow, second) = (
            timed(lambda dtype=dtype, m=model: m.fit(deaths.hide("AP"), dtype=dtype, correct_intervals=False))
            for dtype in ("float64", "float32")
        )
        gap = (first.csmf()["mean"] - second.csmf()["mean"]).abs().max()
        yield {"preset": name, "largest_csmf_difference": gap, "time_ratio": narrow / wide}


def against_svi(seed, steps):
    """SVI's time runs to the step from which its CSMF stays within 0.01 of CAVI's, or else to its last step."""
    deaths, model = simulation_one(seed).deaths.hide(TARGET), dt.DoubleTree(DOMAINS, CAUSES, preset="paper")
    fit = model.fit(deaths, correct_intervals=False)
    (cavi,) = median_cost(lambda: model.fit(deaths, correct_intervals=False), repeats=5)
    # SVI is handed the variances that CAVI had to learn.
    variances = {name: fit.tables[name].to_series().to_dict() for name in ("stick_variance", "profile_variance")}
    problem, wanted = (
        dt.DoubleTree(DOMAINS, CAUSES, preset="paper", **variances).problem(deaths),
        target_rows(fit)["mean"],
    )
    gaps = []

    def look(_, guide):
        mean = guide.distributions()["csmf"].mean[DOMAINS.leaves.index(TARGET), 0].detach().numpy()
        gaps.append(np.abs(mean - wanted).max())

    torch.manual_seed(seed)
    seconds = cost(lambda: fit_mean_field(problem, Settings(steps=steps), callback=look))
    needed = np.flatnonzero(np.array(gaps) > 0.01).max(initial=0) + 1
    print(f"seed {seed}: SVI is timed to step {needed} of {steps}, and ends {gaps[-1]:.4f} from CAVI")
    return seconds * needed / steps, cavi


def on_simulations(quick):
    for steps in (20,) if quick else (Settings.steps, 500):
        times = [against_svi(seed, steps) for seed in range(1 if quick else 3)]
        yield f"SVI ({steps}-step schedule) to CAVI's CSMF / a converged CAVI fit", *np.median(times, axis=0)
    datasets = [simulation_one(seed).deaths.hide(TARGET) for seed in range(2 if quick else 50)]
    model = dt.DoubleTree(DOMAINS, CAUSES, preset="paper")
    alone = cost(lambda: [model.fit(deaths, correct_intervals=False) for deaths in datasets])
    together = cost(lambda: model.fit_many(datasets, correct_intervals=False))
    yield f"{len(datasets)} small replicates in turn / as one batch", alone, together


RATIOS = {
    "sweeps": sweeps,
    "default": default_fit,
    "command": command,
    "fits": fits,
    "gibbs-1": partial(against_gibbs, classes=1),
    "gibbs-2": partial(against_gibbs, classes=2),
    "cores": on_all_cores,
    "compiling": compiling,
    "extensions": extensions,
    "simulations": on_simulations,
}
OTHER_TABLES = {
    "operations": lambda quick: pd.DataFrame(counts(quick), columns=["count", "value"]),
    "float32": lambda quick: pd.DataFrame(single_precision(quick)),
}


def main():
    parser, groups = argparse.ArgumentParser(add_help=False), [*RATIOS, *OTHER_TABLES]
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    chosen, sys.argv[1:] = parser.parse_known_args()
    study = Study(f"{__doc__}\nThe groups are {', '.join(groups)}.")
    print(f"{platform.machine()}, torch {torch.__version__}, {torch.get_num_threads()} threads")
    for group in chosen.only:
        if group in OTHER_TABLES:
            study.save(group, OTHER_TABLES[group](study.quick))
            continue
        rows = pd.DataFrame(RATIOS[group](study.quick), columns=["ratio", "seconds", "unit"])
        tables, path = [rows.assign(value=rows.seconds / rows.unit, group=group)], study.out / "benchmark.csv"
        tables += [pd.read_csv(path).query("group != @group")] if path.exists() else []
        table = pd.concat([table for table in tables if len(table)])
        study.save("benchmark", table.sort_values("group", key=lambda names: names.map(groups.index), kind="stable"))


if __name__ == "__main__":
    main()
