"""How often EP's and CAVI's likeliest number of classes is the true one, at PHMRC's size."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation import yardsticks
from validation.gibbs_classes import TRUE_COUNTS
from validation.gibbs_designs import HIDDEN, like_phmrc
from validation.gibbs_phmrc import computing
from validation.study import Study


def main():
    study, rows = Study(__doc__), []
    deaths, trees = like_phmrc(TRUE_COUNTS, study.quick)
    model = dt.DoubleTree(*trees, "sparse", preset="two-stage")
    for method in ("cavi", "ep"):
        _, about, fit = yardsticks.timed(model, deaths.hide(HIDDEN), method=method, **computing(study.quick))
        error = fit.tables.class_count.values - np.resize(TRUE_COUNTS, len(trees[1].leaves))
        shares = {"right": np.mean(error == 0), "too_few": np.mean(error < 0), "too_many": np.mean(error > 0)}
        rows.append({"method": method} | shares | about)
    study.save("ep_classes", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
