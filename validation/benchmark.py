"""Speed, as ratios within one run. Run it on an idle machine.

The unit is the four dense float64 products of a sweep on PHMRC: the signed answers and their mask, each times a
(symptom x cause-class) matrix and each under the transposed responsibilities.
"""

import json
import platform
import statistics
import subprocess
import sys
import tempfile
import time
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
from validation.designs import CAUSES, DOMAINS, TARGET, phmrc, simulation_one, target_rows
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


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(*functions, repeats):
    """The functions take turns, so that a change in the machine's load falls on all alike."""
    times = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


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


def on_phmrc(quick):
    deaths, *trees = phmrc(quick)
    deaths, repeats = deaths.hide("AP"), 2 if quick else 100
    models = {name: dt.DoubleTree(*trees, preset=name) for name in ("paper", "two-stage", "robust")}
    problem = models["paper"].problem(deaths)
    products, one_sweep = median_seconds(four_products(problem), sweeper(problem), repeats=repeats)
    yield "a paper sweep / four products", one_sweep, products
    turns = reference_sweeper(problem), sweeper(problem)
    yield "a sweep of the reference / a paper sweep", *median_seconds(*turns, repeats=repeats // 2)
    (default,) = median_seconds(lambda: models["robust"].fit(deaths), repeats=1 if quick else 3)
    yield "the default fit / four products", default, products
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), deaths, *trees)
        bare = [sys.executable, "-c", "import torch"]
        runs = [
            (whole_command(scratch), timed(lambda: subprocess.run(bare, check=True))[0])
            for _ in range(1 if quick else 3)
        ]
    around = np.median([(own["seconds"] - own["fit_seconds"], unit) for own, unit in runs], axis=0)
    yield "a whole fit command less its fit / import torch", *around

    for name in ("paper", "two-stage"):
        fits = [lambda on=on, name=name: models[name].fit(deaths, correct_intervals=on) for on in (True, False)]
        with_intervals, without = median_seconds(*fits, repeats=1 if quick else 3)
        yield f"{name}: corrected intervals / the fit", with_intervals - without, without
        (by_ep,) = median_seconds(lambda name=name: models[name].fit(deaths, method="ep"), repeats=1)
        yield f"{name}: an EP fit / a CAVI fit, both with intervals", by_ep, with_intervals
    plain = timed(lambda: models["two-stage"].fit(deaths, correct_intervals=False, accelerate=False))[0]
    yield "two-stage: a fit without extrapolation / with it", plain, without
    alone, together = median_seconds(sweeper(problem), sweeper(problem, 4), repeats=repeats // 2)
    yield "4 restarts in turn / as one batch", 4 * alone, together

    yield from on_all_cores(deaths, trees, quick)
    if not quick:
        compiled = sweeper(problem, run=compiled_sweep())
        yield "compiling a paper sweep / the base fit", timed(lambda: [compiled(), compiled()])[0], without
        yield "a paper sweep, compiled / plain", *median_seconds(compiled, sweeper(problem), repeats=repeats)

    # PHMRC's file has no covariates, so random ones stand in; they cost the same in each sweep.
    generator, frame = np.random.default_rng(0), deaths.to_frame()
    extra = pd.DataFrame({"age": generator.normal(size=len(frame)), "sex": generator.choice(["f", "m"], len(frame))})
    described = dt.Deaths.from_frame(pd.concat([frame, extra], axis=1), covariates=["age", "sex"])
    for name, options in list(EXTENSIONS.items())[: 2 if quick else None]:
        model = dt.DoubleTree(*trees, preset="two-stage", **options)
        yield f"{name} / the base fit", timed(lambda m=model: m.fit(described, correct_intervals=False))[0], without


def on_all_cores(deaths, trees, quick):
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
    (cavi,) = median_seconds(lambda: model.fit(deaths, correct_intervals=False), repeats=5)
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
    seconds = timed(lambda: fit_mean_field(problem, Settings(steps=steps), callback=look))[0]
    needed = np.flatnonzero(np.array(gaps) > 0.01).max(initial=0) + 1
    print(f"seed {seed}: SVI is timed to step {needed} of {steps}, and ends {gaps[-1]:.4f} from CAVI")
    return seconds * needed / steps, cavi


def on_simulations(quick):
    for steps in (20,) if quick else (Settings.steps, 500):
        times = [against_svi(seed, steps) for seed in range(1 if quick else 3)]
        yield f"SVI ({steps}-step schedule) to CAVI's CSMF / a converged CAVI fit", *np.median(times, axis=0)
    datasets = [simulation_one(seed).deaths.hide(TARGET) for seed in range(2 if quick else 50)]
    model = dt.DoubleTree(DOMAINS, CAUSES, preset="paper")
    alone = timed(lambda: [model.fit(deaths, correct_intervals=False) for deaths in datasets])[0]
    together = timed(lambda: model.fit_many(datasets, correct_intervals=False))[0]
    yield f"{len(datasets)} small replicates in turn / as one batch", alone, together


def main():
    study = Study(__doc__)
    print(f"{platform.machine()}, torch {torch.__version__}, {torch.get_num_threads()} threads")
    table = pd.DataFrame([*on_phmrc(study.quick), *on_simulations(study.quick)], columns=["ratio", "seconds", "unit"])
    study.save("benchmark", table.assign(value=table.seconds / table.unit))
    study.save("operations", pd.DataFrame(counts(study.quick), columns=["count", "value"]))
    study.save("float32", pd.DataFrame(single_precision(study.quick)))


if __name__ == "__main__":
    main()
