"""Run `fit` just inside each stated limit, under a cap on memory (Linux).

The fits are `two-stage`, cut to three sweeps, and without the correction of intervals. This asks whether a run ends
with its results or a clear refusal, not how good they are.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ppl_doubletree.data.limits import LIMITS

HOME = Path(__file__).parent
SHORT_SEARCH = """
from ppl_doubletree.cavi.schedule import starts
from ppl_doubletree.cli.main import main
starts._SEARCH_SWEEPS = 3
main()
"""
DOMAINS, NODES, DEPTH = LIMITS["domains"], LIMITS["tree nodes"], LIMITS["edges from the root to a leaf"]


def chains(leaves, lengths):
    """The edges of a tree in which each leaf hangs from the root by a chain of its own."""
    for leaf, length in zip(leaves, lengths, strict=True):
        path = ["root", *(f"{leaf}.{step}" for step in range(length - 1)), leaf]
        yield from pairwise(path)


def spread(leaves):
    return list(chains(leaves, map(len, np.array_split(range(NODES - 1), len(leaves)))))


CASES = {
    "deaths": {"deaths": LIMITS["deaths"]},
    "symptoms": {"symptoms": LIMITS["symptoms"]},
    "one symptom too many": {"deaths": 4, "symptoms": LIMITS["symptoms"] + 1},
    "causes": {"deaths": 4000, "causes": LIMITS["causes"]},
    "1,000 targets": {"deaths": 2000, "domains": 1000, "targets": 1000},
    "domains": {"deaths": 4000, "domains": DOMAINS, "targets": 1},
    "domain tree nodes": {"domain-tree": spread([f"d{k}" for k in range(DOMAINS)])},
    "cause tree nodes": {"cause-tree": spread([f"c{k}" for k in range(LIMITS["causes"])])},
    "depth": {
        "domain-tree": list(chains(["d0", "d1"], [DEPTH] * 2)),
        "cause-tree": list(chains(["c0", "c1"], [DEPTH] * 2)),
    },
}


def write_inputs(folder, case):
    """Write a case's files, and return the arguments that name them. Every other death of a target is unlabelled."""
    size = {"deaths": 400, "symptoms": 3, "causes": 2, "domains": 2, "targets": 1} | case
    generator = np.random.default_rng(0)
    profiles = generator.uniform(0.1, 0.9, (size["causes"], size["symptoms"]))
    with open(folder / "deaths.csv", "w") as file:
        print("domain", "cause", *(f"s{k}" for k in range(size["symptoms"])), sep=",", file=file)
        for start in range(0, size["deaths"], 10_000):
            if not start:  # a long file repeats its first rows
                rows = []
                for row in range(min(size["deaths"], 10_000)):
                    turn, domain = divmod(row, size["domains"])
                    cause = (turn // 2 + domain) % size["causes"]
                    label = "" if domain < size["targets"] and turn % 2 else f"c{cause}"
                    answers = np.where(generator.random(size["symptoms"]) < profiles[cause], "1", "0")
                    rows.append(f"d{domain},{label},{','.join(answers)}\n")
            file.writelines(rows[: size["deaths"] - start])
    arguments = ["deaths.csv"]
    for flag in {"domain-tree", "cause-tree"} & case.keys():
        pd.DataFrame(case[flag], columns=["parent", "child"]).to_csv(folder / f"{flag}.csv", index=False)
        arguments += [f"--{flag}", f"{flag}.csv"]
    return arguments


def run(name, gigabytes):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", SHORT_SEARCH, "fit", *write_inputs(Path(folder), CASES[name])]
        command += ["--out", "out", "--preset", "two-stage", "--max-sweeps", "3", "--restarts", "1"]
        command += ["--no-correct-intervals"]
        with subprocess.Popen(
            ["bash", "-c", f'ulimit -v {int(gigabytes * 2**20)} && exec "$@"', "bash", *command],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(HOME.parent), "OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            said = process.stderr.read()
            _, status, used = os.wait4(process.pid, 0)
    last = said.strip().splitlines()[-1]
    outcome = {0: "results written", 2: last}.get(code := os.waitstatus_to_exitcode(status), f"status {code}: {last}")
    row = {"case": name, "cap_gb": gigabytes, "peak_gb": round(used.ru_maxrss / 2**20, 2)}
    print(row, f"{used.ru_utime + used.ru_stime:.0f} s", outcome, flush=True)
    return row | {"outcome": outcome}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=6, help="in GB, as ulimit -v sets it")
    parser.add_argument("--case", action="append", choices=CASES, help="by default all. Other rows are kept")
    parser.add_argument("--quick", action="store_true", help="only the case that is refused at once")
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time")
    parser.add_argument("--out", type=Path, default=HOME / "results")
    flags = parser.parse_args()
    path, names = flags.out / "limits.csv", ["one symptom too many"] if flags.quick else flags.case or CASES
    rows = {row["case"]: row for row in pd.read_csv(path).to_dict("records")} if path.exists() else {}
    with ThreadPoolExecutor(flags.jobs) as pool:
        for row in pool.map(lambda name: run(name, flags.cap), names):
            rows[row["case"]] = row
            pd.DataFrame([rows[name] for name in CASES if name in rows]).to_csv(path, index=False)


if __name__ == "__main__":
    main()
