"""How long an export of 10,000 deaths by 600 columns takes to read, as a multiple of the time of pandas.read_csv.

The export is the invented one of `simulate --raw`, with its questions about the illness repeated. Each time is the
least CPU time of five readings, taken in turns in one process. Reading by the form includes reading the form.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.workflows.simulate.raw import invent_export
from validation.study import Study


def write_files(folder, n_deaths, n_columns):
    deaths = dt.simulate(n_deaths=n_deaths // 6 + 1).deaths.take(np.arange(n_deaths))
    raw = invent_export(deaths, deaths.domains[0], sections=n_columns // 60 + 1)
    repeated = [name for name in raw.export if "-signs" in name]
    raw.export.drop(columns=repeated[n_columns - raw.export.shape[1] :]).to_csv(folder / "export.csv", index=False)
    raw.write_form(folder / "form.xlsx")
    dt.read_deaths(folder / "export.csv", kinds="auto").codebook().to_csv(folder / "codebook.csv", index=False)
    plain = pd.DataFrame(np.random.default_rng(0).integers(2, size=(n_deaths, n_columns))).add_prefix("s")
    plain.to_csv(folder / "plain.csv", index=False)


def main():
    study = Study(__doc__)
    n_deaths, n_columns = (300, 100) if study.quick else (10_000, 600)
    warnings.simplefilter("ignore", pd.errors.DtypeWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, n_deaths, n_columns)
        readings = {
            ("export.csv", "--form"): partial(dt.read_deaths, form=folder / "form.xlsx"),
            ("export.csv", "--kinds auto"): partial(dt.read_deaths, kinds="auto"),
            ("export.csv", "--codebook"): partial(dt.read_deaths, codebook=folder / "codebook.csv"),
            ("export.csv", "pandas"): pd.read_csv,
            ("plain.csv", "no flag"): dt.read_deaths,
            ("plain.csv", "pandas"): pd.read_csv,
        }
        seconds = dict.fromkeys(readings, np.inf)
        for _ in range(1 if study.quick else 5):
            for key, read in readings.items():
                start = time.process_time()
                read(folder / key[0])
                seconds[key] = min(seconds[key], time.process_time() - start)
    rows = [
        (file, n_deaths, n_columns, how, taken, taken / seconds[file, "pandas"])
        for (file, how), taken in seconds.items()
    ]
    study.save("reading", pd.DataFrame(rows, columns=["file", "deaths", "columns", "reader", "seconds", "ratio"]))


if __name__ == "__main__":
    main()
