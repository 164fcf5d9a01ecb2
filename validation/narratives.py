"""What age, sex and the narrative each buy on PHMRC's adults, with each site hidden in turn."""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import ppl_doubletree as dt
from validation.designs import phmrc
from validation.study import Study

KINDS = {"age": "ordinal", "sex": "categorical", "narrative": "text"}
INPUTS = {
    "symptoms": (),
    "and age and sex": ("age", "sex"),
    "and the narrative": ("narrative",),
    "and all three": ("age", "sex", "narrative"),
}
RESAMPLES = {"symptoms": 6, "and all three": 6}


def adults(quick, columns):
    """The deaths with these columns, and their trees. A death that the file lacks has missing answers."""
    deaths, *trees = phmrc(quick)
    path = Path(os.environ["PPL_DOUBLETREE_PHMRC"], "narratives.csv")
    if not path.exists():
        sys.exit(f"There is no {path}. docs/narratives.md says where it comes from.")
    more = pd.read_csv(path, dtype={"id": str})[["id", *columns]]
    frame = deaths.to_frame().astype({"id": str}).merge(more, how="left", on="id")
    return dt.Deaths.from_frame(frame, **{KINDS[name]: name for name in columns}), *trees


class Timed(dt.DoubleTree):
    """Adds up the processor time of its fits."""

    seconds = 0.0

    def fit(self, deaths, **settings):
        start, fit = time.process_time(), super().fit(deaths, **settings)
        self.seconds += time.process_time() - start
        return fit


def evaluated(quick, columns, resamples):
    deaths, *trees = adults(quick, columns)
    model = Timed(*trees)
    found = dt.evaluate(model, deaths, resamples=resamples, baselines=False, jobs=1)
    return found.scores.drop(columns="method").assign(seconds=model.seconds / len(found.scores))


def main():
    study = Study(__doc__)
    names = list(INPUTS)[-1 if study.quick else 0 :]
    tasks = [(study.quick, INPUTS[name], 0 if study.quick else RESAMPLES.get(name, 0)) for name in names]
    runs = study.map(evaluated, tasks)
    by_site = pd.concat(runs, keys=names, names=["inputs", None]).reset_index("inputs")
    means = by_site.groupby("inputs", sort=False).mean(numeric_only=True)
    study.save("narratives", means.drop(columns="interval_score").reset_index())  # it differs with the redraws
    study.save("narratives_by_site", by_site[["inputs", "domain", "csmf_accuracy", "top1", "log_loss"]])


if __name__ == "__main__":
    main()
