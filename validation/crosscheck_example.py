"""`dt.crosscheck` on the small problem "strata", with NUTS at the defaults of `fit`: the figure and table of the docs.

Its page, and the report of its EP fit, are left in .cache to be looked at.
"""

import ppl_doubletree as dt
from ppl_doubletree.report.page import fit_report
from ppl_doubletree.settings import Settings
from validation.crosscheck import QUICK
from validation.crosscheck_problems import CAUSES, DESIGNS, draw
from validation.study import HOME, Study

PROBLEM = "strata"


def main():
    study = Study(__doc__)
    model = dt.DoubleTree(DESIGNS[PROBLEM].tree, CAUSES, preset="paper", **DESIGNS[PROBLEM].options)
    settings = QUICK | {"guide": "mean-field"} if study.quick else {"warmup": Settings.warmup, "steps": 1000}
    check = dt.crosscheck(model, draw(PROBLEM), reference="nuts", reduce=False, **settings)
    table = check.summary().drop(columns="seconds")
    for name in ("converged", "r_hat", "ess", "tail_ess", "at_max_tree_depth"):
        table[name] = [check.fits[method].diagnostics.get(name) for method in table.index]
    study.save("crosscheck_example", table.reset_index())
    study.save_figure("crosscheck", check.figure())
    pages = (study.flags.out or HOME) / ".cache"
    pages.mkdir(exist_ok=True)
    (pages / "crosscheck.html").write_text(check.report(), encoding="utf-8")
    (pages / "ep.html").write_text(fit_report(check.fits["ep"]), encoding="utf-8")


if __name__ == "__main__":
    main()
