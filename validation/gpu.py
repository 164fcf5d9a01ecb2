"""Does a GPU give the CPU's results, twice over, and how much sooner? It needs no data, and fails if a check does.

CAVI fits deaths simulated at PHMRC's size, or --deaths of them. The samplers fit a small problem.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.model.devices import resolve
from validation.benchmark import timed
from validation.designs import CAUSES, DOMAINS, TARGET, simulated, simulation_one

CAVI_GAP, SAMPLER_GAP = 2e-3, 0.5  # in a CSMF's mean or sd; a sampler's is in sds, since its random numbers differ
CAVI = {
    "paper": {"preset": "paper"},
    "two-stage": {"preset": "two-stage"},
    "robust": {},
    "two-stage with offsets": {"preset": "two-stage", "reporting_offsets": True},
}
SAMPLERS = {
    "gibbs": {"warmup": 100, "draws": 200, "thin": 2},
    "svi": {"steps": 500, "guide": "full-rank"},
    "nuts": {"chains": 2, "warmup": 100, "draws": 200, "max_tree_depth": 4},
}


def compare(model, deaths, device, settings):
    """The first fit on the device also pays for starting it, so the second is the one timed."""
    seconds, on_cpu = timed(lambda: model.fit(deaths, **settings | {"compile": False}).csmf())
    first = model.fit(deaths, device=device, **settings).csmf()
    own_seconds, second = timed(lambda: model.fit(deaths, device=device, **settings).csmf())
    gaps, by_cavi = (first[["mean", "sd"]] - on_cpu[["mean", "sd"]]).abs().max(axis=1), "method" not in settings
    return {
        "largest_gap": gaps.max(),
        "agrees": bool(np.all(gaps <= (CAVI_GAP if by_cavi else SAMPLER_GAP * on_cpu.sd))),
        "repeats": first.equals(second),
        "cpu_seconds": seconds,
        "device_seconds": own_seconds,
        "speed_up": seconds / own_seconds,
    }


def checks(flags):
    shape = (300, 4, 14, 1, 10) if flags.quick else (flags.deaths, 6, 35, 1, 168)
    (deaths, *trees), settings = simulated(*shape), {"dtype": flags.dtype}
    for name, options in list(CAVI.items())[: 1 if flags.quick else None]:
        yield (
            name,
            compare(dt.DoubleTree(*trees, **options), deaths, flags.device, settings | {"compile": flags.compile}),
        )
    small, model = (
        simulation_one(0, signal="strong").deaths.hide(TARGET),
        dt.DoubleTree(DOMAINS, CAUSES, pooling="none"),
    )
    for method, own in list(SAMPLERS.items())[: 0 if flags.quick else None]:
        yield method, compare(model, small, flags.device, settings | own | {"method": method})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="cuda, cuda:N or mps, by default the one present; cpu tries the command")
    parser.add_argument("--dtype", help="by default float64, or float32 on mps")
    parser.add_argument("--deaths", type=int, default=7_800)
    parser.add_argument("--compile", action="store_true", help="compile the device's sweeps, at each fit's own cost")
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth, to check that the command runs")
    flags = parser.parse_args()
    flags.device = flags.device or ("mps" if torch.backends.mps.is_available() else "cuda")
    flags.dtype = flags.dtype or ("float32" if flags.device == "mps" else "float64")
    try:
        resolve(flags.device, flags.dtype)
    except dt.InputError as error:
        parser.error(str(error))
    warnings.simplefilter("ignore", dt.FitWarning)
    print(f"{flags.device} against {torch.get_num_threads()} CPU threads, in {flags.dtype}, torch {torch.__version__}")
    rows = {}
    for name, rows[name] in checks(flags):
        print(f"{name}: done", file=sys.stderr, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.3g}".format))
    if failed := list(table.index[~(table.agrees & table.repeats)]):
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
