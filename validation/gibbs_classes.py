"""The posterior of each cause's number of classes (K): Gibbs and CAVI beside integration and NUTS, and its calibration.

The runs are kept in .cache/*-lasting; delete those folders to start afresh. Times are processor time.
"""

import time
from itertools import pairwise, product

import numpy as np
import pandas as pd
import torch
from scipy import special

import ppl_doubletree as dt
from ppl_doubletree.cavi.schedule.stages import Schedule, solve
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs.run import draw_chains
from ppl_doubletree.settings import Settings
from validation import designs
from validation.gibbs_calibration import ranks, uniformity
from validation.gibbs_designs import BRIEF, HIDDEN, like_phmrc
from validation.gibbs_replicates import Replicates
from validation.study import Study

TREES = {"domain_tree": dt.Tree.star(["A", "B"]), "cause_tree": dt.Tree.star("abc")}
SMALL = {"n_classes": "sparse", "max_classes": 3, "profile_variance": 2.25, "stick_variance": 2.25}
TRUE_COUNTS = (1, 2, 3)
SAMPLERS = {
    "gibbs": {"chains": 32, "warmup": 90, "draws": 300, "thin": 1},
    "nuts": {"chains": 2, "warmup": 150, "draws": 800, "max_tree_depth": 4},
}
FULL_SIZE = {"warmup": 900, "draws": 200, "thin": 4, "inner_steps": 4}


def small_problem(seed):
    """Three causes, six symptoms and 120 labelled deaths."""
    counts = dict(zip("abc", TRUE_COUNTS, strict=True))
    return dt.DoubleTree(**TREES, preset="paper", **SMALL), dt.simulate(
        seed, **TREES, n_classes=counts, n_deaths=60, symptoms=6
    ).deaths


def small_fit(seed, method, quick):
    model, deaths = small_problem(seed)
    settings = SAMPLERS.get(method, {})
    if quick and method != "cavi":
        settings = {"chains": 2, "warmup": 3, "draws": 8, "max_tree_depth": 1}
    fit = model.fit(deaths, method=method, **settings)
    return fit.tables.class_count_probability.values, fit.diagnostics


def integrated(seed, quick):
    """`small_problem`'s probabilities of K by sequential Monte Carlo from the prior, written apart from the package.

    K, the indicators and the classes are summed out, and the likelihood comes in by degrees. The parameters are in
    units of their prior sd, and their last axis holds the particles.
    """
    model, deaths = small_problem(0)
    problem, generator, size = model.problem(deaths), np.random.default_rng(seed), 20 if quick else 250
    answers, domain, _, cause, _ = (column.numpy() for column in problem.observations)
    log_prior = np.log(problem.spec.class_count_prior.numpy()[:, None] * np.array([2, 1, 1, 2]) / 6)
    on = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None, None]  # the two domains' slabs, under a uniform rate

    def by_count(chosen, profile, stick):
        """The log joint of each K. `profile` is (class, symptom), and `stick` is (domain node, stick)."""
        rows, half = cause == chosen, 1.5 * profile / 2
        one, two, three = np.exp(answers[rows] @ half - np.logaddexp(half, -half).sum(1)[:, None])
        first, second = special.expit(1.5 * (stick[0] + on * stick[1:]))[:, domain[rows]].transpose(2, 0, 1, 3)
        rests = (one, two, three + second * (two - three))
        joint = np.stack([np.log(rest + first * (one - rest)).sum(1) for rest in rests]) + log_prior[..., None]
        return np.logaddexp.reduce(joint, 1)

    def turned(normals, share):
        """A move that keeps a standard normal."""
        angle = generator.uniform(0, 1.5, size) * (generator.random(normals.shape) < share)
        return np.cos(angle) * normals + np.sin(angle) * generator.standard_normal(normals.shape)

    profiles = generator.standard_normal((3, 6, size)) + generator.standard_normal((3, 3, 6, size))
    sticks, heats, found = generator.standard_normal((3, 3, 2, size)), np.linspace(0, 1, 4 if quick else 100) ** 3, []
    joint = np.stack(list(map(by_count, range(3), profiles, sticks)))
    for before, heat in pairwise([*heats, *[1.0] * 4 * len(heats)]):
        edges = special.softmax((heat - before) * np.logaddexp.reduce(joint, 1).sum(0)).cumsum()[:-1]
        kept = edges.searchsorted((np.arange(size) + generator.random()) / size)
        profiles, sticks, joint = profiles[..., kept], sticks[..., kept], joint[..., kept]
        root = profiles.sum(0) / 4 + generator.standard_normal(profiles.shape[1:]) / 2
        for chosen, renumber in product(range(3), (False, False, True)):
            present = profiles[chosen], sticks[chosen], joint[chosen]
            trial, gain = (root + turned(present[0] - root, 0.2), turned(present[1], 0.2)), 0
            if renumber:
                order = generator.random((3, 1, size)).argsort(0)
                trial = np.take_along_axis(present[0], order, 0), generator.standard_normal(present[1].shape)
                gain = ((trial[0] - present[0]) * root).sum((0, 1))
            new = by_count(chosen, *trial)
            gain += heat * (np.logaddexp.reduce(new) - np.logaddexp.reduce(present[2]))
            accepted = np.log(generator.random(size)) < gain
            for part, value in zip(present, (*trial, new), strict=True):
                np.copyto(part, value, where=accepted)
        found.append(special.softmax(joint, 1).mean(2))
    return np.mean(found[2 * len(heats) :], 0)


def calibration(count, quick):
    """Data sets from the prior, each with a chain of its own: the true K, the draws, and CAVI's probabilities."""
    model, deaths = small_problem(0)
    problem = model.problem(deaths, dtype="float32")
    settings = Settings.choose(method="gibbs", **BRIEF if quick else {"warmup": 90, "draws": 99, "thin": 3})
    with seeded(0, problem.spec.device), torch.inference_mode():
        replicates = Replicates(problem, count)
        truth = replicates.parameters()
        answers, cause = replicates.deaths(truth)
        kept = draw_chains(replicates.kernel(answers, cause), settings, False, replicates.parameters())
    problem = model.problem(deaths)
    datasets = [problem.observations._replace(answers=a, cause=c) for a, c in zip(answers, cause, strict=True)]
    schedule = Schedule(problem.options, Settings(max_sweeps=2 if quick else 200, tolerance=1e-5), None)
    (cavi,) = solve(problem.spec, datasets[: len(datasets) // 2], schedule)
    return truth.class_count.numpy(), kept.class_count.numpy(), cavi.class_count_probability.numpy()


def full_size(deaths, trees, quick):
    model, began = dt.DoubleTree(*trees, "sparse", preset="two-stage"), time.process_time()
    cavi = model.fit(deaths.hide(HIDDEN), correct_intervals=False, **{"max_sweeps": 2} if quick else {})
    gibbs = model.fit(deaths.hide(HIDDEN), method="gibbs", start=cavi, **BRIEF if quick else FULL_SIZE)
    return {
        "seconds": time.process_time() - began,
        "diagnostics": gibbs.diagnostics,
        "draws": gibbs.groups["posterior"].class_count.values,
        "probability": {"gibbs": gibbs.class_counts(), "cavi": cavi.class_counts()},
        "csmf_distance": float(abs(gibbs.tables.csmf_mean - cavi.tables.csmf_mean).sel(domain=HIDDEN).sum() / 2),
        "figure": dt.plots.class_counts(gibbs),
    }


def beside(exact, fast, truth=None):
    """From the probabilities of K, each as (cause, K)."""
    counts, gaps = np.arange(1, exact.shape[1] + 1), np.abs(fast - exact).max(1)
    return {
        "causes": len(exact),
        "cavi_median_gap": np.median(gaps),
        "cavi_within_a_tenth": np.mean(gaps <= 0.1),
        "cavi_too_few": np.mean(fast.argmax(1) < exact.argmax(1)),
        "cavi_too_many": np.mean(fast.argmax(1) > exact.argmax(1)),
        "gibbs_mean_k": np.mean(exact @ counts),
        "cavi_mean_k": np.mean(fast @ counts),
        "gibbs_right": None if truth is None else np.mean(exact.argmax(1) + 1 == truth),
        "cavi_right": None if truth is None else np.mean(fast.argmax(1) + 1 == truth),
    }


def by_cause(method, probabilities, **more):
    table = pd.DataFrame(probabilities, columns=["one", "two", "three"])
    return pd.DataFrame({"method": method, "cause": list("abc"), **table, **more})


def main():
    study, rows = Study(__doc__, replicates=300), []
    quick = study.quick
    ((simulated, trees),) = study.map(like_phmrc, [(TRUE_COUNTS, quick)], lasting=True)
    for name, deaths in (("PHMRC", designs.phmrc(quick)[0]), ("simulated at PHMRC's size", simulated)):
        (run,) = study.map(full_size, [(deaths, trees, quick)], lasting=True, keys=[(name, quick)])
        exact, fast = (run["probability"][method].to_numpy() for method in ("gibbs", "cavi"))
        truth = None if name == "PHMRC" else np.resize(TRUE_COUNTS, len(exact))
        more = {key: run["diagnostics"][key] for key in ("class_count_agreement", "r_hat")}
        more |= {key: run[key] for key in ("csmf_distance", "seconds")}
        rows.append({"deaths": name} | beside(exact, fast, truth) | more)
        if name == "PHMRC":
            study.save_figure("gibbs_classes_phmrc", run["figure"])

    ((truth, draws, fast),) = study.map(calibration, [(study.replicates, quick)], lasting=True)
    study.save("gibbs_classes_ranks", pd.DataFrame([uniformity("K", ranks(truth, draws))]))
    exact = (draws[: len(fast), ..., None] == np.arange(1, 4)).mean(1)
    small = beside(exact.reshape(-1, 3), fast.reshape(-1, 3), truth[: len(fast)].ravel())
    study.save("gibbs_classes", pd.DataFrame([*rows, {"deaths": "120, from the prior"} | small]))

    runs = np.array(study.map(integrated, [(seed, quick) for seed in range(2 if quick else 12)], lasting=True))
    exact, methods = runs.mean(0), ("gibbs", "nuts", "cavi")
    fits = study.map(small_fit, [(0, method, quick) for method in methods], lasting=True)
    rows = [by_cause("integration", exact, standard_error=runs.std(0, ddof=1).max(1) / len(runs) ** 0.5)]
    for method, (found, told) in zip(methods, fits, strict=True):
        rows.append(by_cause(method, found, gap=abs(found - exact).max(1), weight_ess=told.get("class_weight_ess")))
    study.save("gibbs_classes_small", pd.concat(rows))


if __name__ == "__main__":
    main()
