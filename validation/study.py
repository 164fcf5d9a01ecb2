"""What every study shares: its flags, resumable parallel work, and its result files."""

import argparse
import hashlib
import inspect
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
from matplotlib.figure import Figure

import ppl_doubletree as dt
from ppl_doubletree.parallel import run_all
from ppl_doubletree.results.atomic import replacing

HOME = Path(__file__).parent
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
MARKERS = "osD^vPX"


class Study:
    def __init__(self, description, replicates=None):
        parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        parser.add_argument("--quick", action="store_true", help="a few seconds' worth, to check that the study runs")
        parser.add_argument("--out", type=Path, help="by default validation/results, or validation/.cache if quick")
        parser.add_argument("--jobs", type=int, help="local processes; by default one a core")
        parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers have this checkout")
        if replicates:
            parser.add_argument("--replicates", type=int, help=f"by default {replicates}")
        self.flags = parser.parse_args()
        self.quick = self.flags.quick
        self.replicates = getattr(self.flags, "replicates", None) or (2 if self.quick else replicates)
        self.out = self.flags.out or HOME / (".cache" if self.quick else "results")
        self.out.mkdir(parents=True, exist_ok=True)
        self._cache = (self.flags.out or HOME) / ".cache"
        warnings.simplefilter("ignore", dt.FitWarning)

    def map(self, function, tasks, lasting=False, keys=None):
        """`function(*task)` for each task. Finished tasks are kept until the code changes, so a study can resume.

        `lasting` results, such as a sampler's slow draws, are kept until their folder in .cache is deleted.
        `keys` tell the tasks apart, where their arguments should not.
        """
        folder = self._cache / f"{function.__name__}-{'lasting' if lasting else _code_version(function)}"
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / joblib.hash(key) for key in keys or tasks]
        waiting = [(task, path) for task, path in zip(tasks, paths, strict=True) if not path.exists()]
        results = run_all(_quietly, [(function, task) for task, _ in waiting], self.flags.jobs, self.flags.scheduler)
        for count, (result, (_, path)) in enumerate(zip(results, waiting, strict=True), start=1):
            with replacing(path) as temporary:
                joblib.dump(result, temporary)
            print(f"{function.__name__}: {count} of {len(waiting)}", file=sys.stderr, flush=True)
        return [joblib.load(path) for path in paths]

    def seed_batches(self, size):
        """The replicates' seeds, in batches for `fit_many`."""
        return [tuple(range(start, min(start + size, self.replicates))) for start in range(0, self.replicates, size)]

    def save(self, name, table):
        table.to_csv(self.out / f"{name}.csv", index=False, float_format="%.5g")
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.3f}'.format, na_rep='')}")

    def save_figure(self, name, figure):
        figure.savefig(self.out / f"{name}.png", dpi=90)


def panels(rows, columns, size, **how):
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **how)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def dot_plot(axis, means, errors=None):
    """A row for each index entry of `means`, with a dot for each column and bars of two standard errors."""
    for number, name in enumerate(means):
        heights = np.arange(len(means)) + 0.7 * ((number + 0.5) / means.shape[1] - 0.5)
        bars = None if errors is None else 2 * errors[name]
        axis.errorbar(means[name], heights, xerr=bars, fmt=MARKERS[number], color=COLOURS[number], ms=4, label=name)
    axis.set_yticks(range(len(means)), means.index)
    axis.set_ylim(len(means) - 0.5, -0.5)
    for edge in np.arange(len(means) - 1) + 0.5:
        axis.axhline(edge, color="0.9", lw=0.8)


def _quietly(function, task):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.FitWarning)
        return function(*task)


def _code_version(function):
    package = Path(dt.__file__).parent
    files = [path for path in sorted(package.rglob("*.py")) if path.parent.name not in ("cli", "report")]
    files += [HOME / "designs.py", Path(inspect.getfile(function))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]
