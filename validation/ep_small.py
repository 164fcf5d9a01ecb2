"""EP and CAVI beside Gibbs on the small problems of `crosscheck_problems.py`, with five data sets of each.

The sampler's summaries are kept in .cache/small_yardstick-lasting. Every method gets the variances that it used.
"""

import pandas as pd

import ppl_doubletree as dt
from validation import yardsticks
from validation.crosscheck_problems import CAUSES, DESIGNS, JOINT, draw
from validation.gibbs_phmrc import QUICK, computing
from validation.study import Study

GIBBS = {"chains": 16, "warmup": 90, "draws": 100, "thin": 2}
WITH_EFFECTS = {"chains": 6, "draws": 150}  # each answer then needs a draw of its own
SLOW = ("shared covariate", "tree covariate", "dependence", "reporting offsets")
# The data sets on which EP missed a limit against runs of that length. Longer ones rule out the sampler's error.
DOUBTED = {"heavy overlap": (1, 2, 3, 5), "K = 3": (2,), "dependence": (2,), "sparse K": (3, 4, 5)}
LONGER = {"warmup": 240, "draws": 200, "thin": 6}
METHODS = {"ep": ("ep", {}), "cavi joint": ("cavi", JOINT), "cavi paper": ("cavi", {})}


def model_of(name, **options):
    return dt.DoubleTree(DESIGNS[name].tree, CAUSES, preset="paper", **DESIGNS[name].options | options)


def small_yardstick(name, replicate, quick):
    longer = LONGER if replicate + 1 in DOUBTED.get(name, ()) else {}
    settings = QUICK if quick else GIBBS | (WITH_EFFECTS if name in SLOW else {}) | longer
    return yardsticks.sampled(model_of(name, **JOINT), draw(name, replicate), settings | computing(quick))


def compared(name, replicate, quick, gibbs):
    rows = [{"method": yardsticks.HALVES} | yardsticks.between_chains(gibbs)]
    for label, (method, options) in METHODS.items():
        model = model_of(name, **options, **gibbs["variances"])
        results, about, _ = yardsticks.timed(model, draw(name, replicate), method=method, **computing(quick))
        rows.append({"method": label} | yardsticks.distances(results, gibbs["pooled"]) | about)
    return pd.DataFrame([{"problem": name, "data_set": replicate + 1} | row for row in rows])


def main():
    study = Study(__doc__, replicates=5)
    names = ["overlapping causes"] if study.quick else list(DESIGNS)
    cases = [(name, replicate, study.quick) for replicate in range(study.replicates) for name in names]
    sampled = study.map(small_yardstick, cases, lasting=True)
    tasks = [(*case, gibbs) for case, gibbs in zip(cases, sampled, strict=True)]
    study.save("ep_small", pd.concat(study.map(compared, tasks, keys=cases)))


if __name__ == "__main__":
    main()
