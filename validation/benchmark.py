"""Speed, as ratios within one run. Run it on an idle machine.

The unit is the four dense float64 products of a sweep on PHMRC: the signed answers and their mask, each times a
(symptom x cause-class) matrix and each under the transposed responsibilities.
"""

import platform
import statistics
import time

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.arrange import make_chunks
from ppl_doubletree.cavi.loop import Ascent
from ppl_doubletree.cavi.starts import jittered, one_class_anchor
from ppl_doubletree.cavi.sweep import Stage
from ppl_doubletree.sampling.svi import fit_mean_field
from ppl_doubletree.settings import Settings
from validation.designs import CAUSES, DOMAINS, TARGET, phmrc, simulation_one, target_rows
from validation.study import Study

EXTENSIONS = {
    "sparse K": {"n_classes": "sparse"},
    "2 covariates, shared": {"covariates": ["age", "sex"]},
    "2 covariates, on the cause tree": {"covariates": ["age", "sex"], "symptom_effects": "tree"},
    "2 strata": {"strata": ["sex"]},
    "dependence on 4 answers": {"dependence": 4},
    "reporting offsets": {"reporting_offsets": True},
}


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(*functions, repeats):
    """The functions take turns, so that a change in the machine's load falls on all alike."""
    times = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def sweeper(problem, copies=1):
    """One step of the real loop: a sweep of all deaths, its ELBO and its extrapolation."""
    spec, chunks = problem.spec, make_chunks(problem.spec, [problem.observations], copies)
    anchor = one_class_anchor(spec, [chunk for chunk in chunks if chunk.labelled], 1)
    ascent = Ascent(Stage(spec, chunks, problem.options.joint), jittered(spec, anchor, copies, 0), None, True)
    return torch.inference_mode()(ascent.step)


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
    products, sweep = median_seconds(four_products(problem), sweeper(problem), repeats=repeats)
    yield "a paper sweep / four products", sweep, products
    yield "the default fit / four products", timed(lambda: models["robust"].fit(deaths))[0], products

    for name in ("paper", "two-stage"):
        fits = [lambda on=on, name=name: models[name].fit(deaths, correct_intervals=on) for on in (True, False)]
        with_intervals, without = median_seconds(*fits, repeats=1 if quick else 3)
        yield f"{name}: corrected intervals / the fit", with_intervals - without, without
    plain = timed(lambda: models["two-stage"].fit(deaths, correct_intervals=False, accelerate=False))[0]
    yield "two-stage: a fit without extrapolation / with it", plain, without
    alone, together = median_seconds(sweeper(problem), sweeper(problem, 4), repeats=repeats // 2)
    yield "4 restarts in turn / as one batch", 4 * alone, together

    # PHMRC's file has no covariates, so random ones stand in; they cost the same in each sweep.
    generator, frame = np.random.default_rng(0), deaths.to_frame()
    extra = pd.DataFrame({"age": generator.normal(size=len(frame)), "sex": generator.choice(["f", "m"], len(frame))})
    described = dt.Deaths.from_frame(pd.concat([frame, extra], axis=1), covariates=["age", "sex"])
    for name, options in list(EXTENSIONS.items())[: 2 if quick else None]:
        model = dt.DoubleTree(*trees, preset="two-stage", **options)
        yield f"{name} / the base fit", timed(lambda m=model: m.fit(described, correct_intervals=False))[0], without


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
    study.save("float32", pd.DataFrame(single_precision(study.quick)))


if __name__ == "__main__":
    main()
