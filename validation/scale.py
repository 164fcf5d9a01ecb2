"""Time and memory from 100,000 to 1,000,000 deaths, and with 200 domains and 100 causes. Needs a Unix system.

Each peak is that of a whole `ppl-doubletree fit` process with the default preset: reading the CSV file, fitting, and
writing every table and the report. Half of the deaths are unlabelled in the first two; one domain is in the last.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import ppl_doubletree as dt
from validation.benchmark import median_seconds, sweeper
from validation.study import Study


def grouped(prefix, n_leaves, n_groups):
    groups = [f"{prefix} group {number}" for number in range(n_groups)]
    leaves = [(groups[number % n_groups], f"{prefix}{number:03}") for number in range(n_leaves)]
    return dt.Tree.from_edges([*(("root", group) for group in groups), *leaves])


def simulated(n_deaths, n_domains, n_causes, n_hidden, symptoms):
    domains, causes = grouped("d", n_domains, max(n_domains // 20, 2)), grouped("c", n_causes, n_causes // 7)
    deaths = dt.simulate(
        domain_tree=domains,
        cause_tree=causes,
        n_deaths=n_deaths // n_domains,
        symptoms=symptoms,
        missing=0.1,
        profile_variance={"root": 2.0, "other": 0.15},
        stick_variance=0.5,
    ).deaths
    return deaths.hide(deaths.domains.codes < n_hidden), domains, causes


def write(path, deaths, domains, causes):
    path.mkdir()
    for start in range(0, len(deaths), 50_000):
        part = deaths.take(slice(start, start + 50_000)).to_frame()
        part.to_csv(path / "deaths.csv", mode="a", header=start == 0, index=False)
    domains.to_frame().to_csv(path / "domains.csv", index=False)
    causes.to_frame().to_csv(path / "causes.csv", index=False)


def whole_fit(folder):
    """Seconds and peak gigabytes. A small go-between starts the fit, which would inherit this process's peak."""
    fit = "fit deaths.csv --domain-tree domains.csv --cause-tree causes.csv --out out"
    code = (
        "import resource, subprocess, sys;"
        f"subprocess.run([sys.executable, '-m', 'ppl_doubletree', *{fit.split()}], check=True, stdout=sys.stderr);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = int(subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    study = Study(__doc__)
    shapes = [(100_000, 10, 35, 5, 168), (1_000_000, 10, 35, 5, 168), (40_000, 200, 100, 1, 168)]
    if study.quick:
        shapes = [(400, 4, 7, 2, 10)]
    rows, sweepers = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for number, shape in enumerate(shapes):
            deaths, *trees = simulated(*shape)
            write(Path(scratch, str(number)), deaths, *trees)
            seconds, peak = whole_fit(os.path.join(scratch, str(number)))
            sweepers.append(sweeper(dt.DoubleTree(*trees, preset="paper").problem(deaths)))
            rows.append(
                {"deaths": shape[0], "domains": shape[1], "causes": shape[2], "fit_seconds": seconds, "peak_gb": peak}
            )
    table = pd.DataFrame(rows).assign(sweep_seconds=median_seconds(*sweepers, repeats=7))
    study.save("scale", table.assign(sweep_ratio=table.sweep_seconds / table.sweep_seconds[0]))


if __name__ == "__main__":
    main()
