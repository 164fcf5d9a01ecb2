"""Time and memory up to a million deaths, and with 200 domains and 100 causes. Needs a Unix system.

Simulated deaths converge at once, so the large rows are PHMRC's adults, repeated, with three sites hidden. Each time
and peak is that of a whole `ppl-doubletree fit` process, from reading the CSV file to writing the report.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.benchmark import four_products, median_seconds, whole_command, write
from validation.designs import phmrc, simulated
from validation.study import Study

HIDDEN = ["AP", "Bohol", "Dar"]


def repeated(times, quick):
    deaths, *trees = phmrc(quick)
    deaths = deaths.hide(np.isin(deaths.domains, HIDDEN)).take(np.tile(np.arange(len(deaths)), times))
    return replace(deaths, ids=np.array([f"d{row}" for row in range(len(deaths))], dtype=object)), *trees


def measure(times, presets, quick):
    """A row for each preset. Four products at a size are PHMRC's, times the repeats."""
    deaths, *trees = repeated(times, quick) if times else simulated(40_000, 200, 100, 1, 168)
    products, rows = four_products(dt.DoubleTree(preset="paper").problem(phmrc(quick)[0])), []
    shape = {"deaths": len(deaths), "domains": len(trees[0].leaves), "causes": len(trees[1].leaves)}
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), deaths, *trees)
        for preset in presets:
            (before,), found = median_seconds(products, repeats=20), whole_command(scratch, "--preset", preset)
            unit = (before + median_seconds(products, repeats=20)[0]) / 2 * (times or np.nan)
            rows.append({**shape, "preset": preset, **found, "fit_in_products": found["fit_seconds"] / unit})
    return rows


def sampled_correction(times, quick):
    """The targets' sds when the correction reads a sample of the deaths, over those when it reads all."""
    deaths, *trees = repeated(times, quick)
    model = dt.DoubleTree(*trees, preset="two-stage")
    sampled = model.fit(deaths, dtype="float32")
    whole = model.fit(deaths, dtype="float32", plan={"correction_deaths": 0})
    ratio = (sampled.csmf().sd / whole.csmf().sd)[whole.csmf().domain.isin(HIDDEN)]
    spread = ratio.describe([0.05, 0.5, 0.95])[["min", "5%", "50%", "95%", "max"]]
    return {
        "deaths": len(deaths),
        **spread,
        "stiffness": sampled.diagnostics["response_stiffness"],
        "whole_stiffness": whole.diagnostics["response_stiffness"],
    }


def main():
    study, both = Study(__doc__), ("two-stage", "robust")
    cases = [(1, both[:1])] if study.quick else [(13, both), (128, both[:1]), (128, both[1:]), (0, both[1:])]
    study.flags.jobs = 1
    found = study.map(measure, [(*case, study.quick) for case in cases])
    study.save("scale", pd.DataFrame([row for rows in found for row in rows]))
    study.save(
        "sampled_correction", pd.DataFrame(study.map(sampled_correction, [(1 if study.quick else 128, study.quick)]))
    )


if __name__ == "__main__":
    main()
