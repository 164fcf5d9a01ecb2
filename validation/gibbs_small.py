"""CAVI's families beside Gibbs on the fifteen small problems of `crosscheck.py`, and Gibbs beside NUTS on some.

The samplers' fits are kept in .cache/sample_problem-lasting; delete it to start afresh. Every method gets the variances
that Gibbs used. Times are processor time, for the whole of a fit.
"""

import pandas as pd

from ppl_doubletree.results.comparison import compare, summarise
from ppl_doubletree.sampling.nuts import mixing
from ppl_doubletree.workflows.crosscheck.verdicts import results_of, slabs_gap
from validation.crosscheck import NUTS, QUICK, other_quantities, timed_fit
from validation.crosscheck_problems import DESIGNS, JOINT, draw
from validation.gibbs_phmrc import variances_of
from validation.study import Study

GIBBS = {"method": "gibbs", "chains": 16, "warmup": 90, "draws": 100, "thin": 2}
WITH_NUTS = ("overlapping causes", "heavy overlap")
CHANGES = {
    name: {"chains": 6, "draws": 150}
    for name in ("shared covariate", "tree covariate", "dependence", "reporting offsets")
}
CHANGES |= {name: {"chains": 32, "draws": 250} for name in WITH_NUTS}  # long enough to time
FAMILIES = {"joint": JOINT, "paper": {"joint": False}}


def sample_problem(name, options, settings):
    return timed_fit(name, draw(name), DESIGNS[name].options | options, settings)


def fit_problem(name, options, settings):
    return sample_problem(name, options, settings)[0]


def difference(fit, exact):
    found = summarise(compare({"one": fit, "exact": exact}, {"one": 0, "exact": 0}, "exact")).loc["one"]
    slabs = slabs_gap(results_of(fit), results_of(exact))
    return found.drop("seconds").to_dict() | {"slab_error": slabs and slabs.size} | other_quantities(fit, exact)


def pace(fit, seconds):
    r_hat, ess = mixing(fit.groups["posterior"].csmf.sel(domain=list(fit.targets)).values)
    return {"r_hat": r_hat, "ess": ess, "seconds": seconds, "ess_per_second": ess / seconds}


def main():
    study, rows = Study(__doc__), []
    more = QUICK if study.quick else {}
    for name in WITH_NUTS[:1] if study.quick else DESIGNS:
        settings = GIBBS | CHANGES.get(name, {}) | more
        ((gibbs, seconds),) = study.map(sample_problem, [(name, JOINT, settings)], lasting=True)
        rows.append({"problem": name, "method": "gibbs"} | pace(gibbs, seconds))
        variances = variances_of(gibbs)
        for family, options in FAMILIES.items():
            if options["joint"] or name != "sparse K":
                (fit,) = study.map(fit_problem, [(name, options | variances, more)])
                rows.append({"problem": name, "method": f"cavi {family}"} | difference(fit, gibbs))
        if name in WITH_NUTS and not study.quick:
            task = (name, JOINT | variances, NUTS | {"chains": 2, "warmup": 75, "draws": 300})
            ((nuts, seconds),) = study.map(sample_problem, [task], lasting=True)
            rows.append({"problem": name, "method": "nuts"} | pace(nuts, seconds) | difference(nuts, gibbs))
    study.save("gibbs_small", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
