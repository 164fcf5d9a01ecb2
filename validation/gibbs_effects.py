"""What an iteration of the Gibbs sampler costs with effects on the symptoms, on PHMRC.

Each is a whole fit of a few iterations, with four chains and no cut. The ages and sexes are drawn at random, since only
their kind matters here. Times are processor time.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.sampling.gibbs import run
from validation import designs
from validation.gibbs_designs import HIDDEN
from validation.study import Study

MODELS = {
    "none": {},
    "offsets": {"reporting_offsets": True},
    "sex": {"covariates": ["sex"]},
    "age": {"covariates": ["age"]},
    "dependence": {"dependence": 2},
    "all four": {"reporting_offsets": True, "covariates": ["sex", "age"], "dependence": 2},
    "age, along the cause tree": {"covariates": ["age"], "symptom_effects": "tree"},
}


def seconds_an_iteration(name, quick):
    deaths, *trees = designs.phmrc(quick)
    generator, times = np.random.default_rng(0), []
    people = {
        "age": generator.normal(50, 15, len(deaths)),
        "sex": pd.Categorical(generator.choice(["f", "m"], len(deaths))),
    }
    deaths = replace(deaths, covariates=pd.DataFrame(people)).hide(HIDDEN)
    run._REPORT_EVERY, usual = -1, run._REPORT_EVERY

    def note(line):
        times.extend([time.process_time()] * line.startswith("Gibbs: draw"))

    settings = {"warmup": 2, "draws": 6, "thin": 1, "restarts": 1, "max_sweeps": 2}
    fit = dt.DoubleTree(*trees, **MODELS[name]).fit(deaths, method="gibbs", progress=note, **settings)
    run._REPORT_EVERY = usual
    assert np.isfinite(fit.probabilities().to_numpy()).all()
    return np.median(np.diff(times))


def main():
    study = Study(__doc__)
    names = ["none", "all four"] if study.quick else list(MODELS)
    seconds = np.array(study.map(seconds_an_iteration, [(name, study.quick) for name in names]))
    study.save("gibbs_effects", pd.DataFrame({"effects": names, "seconds": seconds, "ratio": seconds / seconds[0]}))


if __name__ == "__main__":
    main()
