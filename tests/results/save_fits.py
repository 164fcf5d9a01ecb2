"""Save a release's small fits of simulated deaths, with what `predict` gives: `python -m tests.results.save_fits`.

Run it once for each format version, before its release. It overwrites nothing.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import VARIANTS, make_deaths, make_model

SAVED = Path(__file__).parent / "saved"
DRAWS = {"chains": 2, "warmup": 20, "draws": 10, "steps": 50, "max_tree_depth": 3}
FITS = {
    "robust_regression": ("robust", {"strata": ["sex"]}, {}),
    "robust_no_regression": ("robust", {}, {}),
    "robust_not_conditional": ("robust", {"conditional": False}, {}),
    "two_stage_everything": ("two-stage", VARIANTS["everything"], {}),
    "sparse": ("two-stage", {"n_classes": "sparse", "max_classes": 3}, {}),
    "paper": ("paper", {}, {}),
    "svi": ("paper", {"covariates": ["age"]}, {"method": "svi", **DRAWS}),
    "gibbs": ("two-stage", {}, {"method": "gibbs", **DRAWS}),
    "labels": ("robust", {"labelled": "selected", "rule_out": "a:age>100", "weight_column": "age"}, {}),
    "nuts": ("paper", {}, {"method": "nuts", **DRAWS}),
}


def predictions(fit, deaths):
    """Every figure that `predict` gives: for a known domain, under the saved CSMFs, and for a new domain."""
    made = {"known": fit.predict(deaths), "kept": fit.predict(deaths, keep_csmf=True)}
    if fit.settings.method == "cavi":
        made["new"] = fit.predict(replace(deaths, domains=pd.Categorical(["new"] * len(deaths))), attach="south")
    tables = {}
    for case, own in made.items():
        tables[case, "csmf"] = own.csmf().set_index(["domain", "cause"]).stack().rename(index=str)
        tables[case, "probability"] = own.probabilities().stack()
    tables = {key: table.set_axis(["/".join(labels) for labels in table.index]) for key, table in tables.items()}
    return pd.concat(tables, names=["case", "table", "cell"]).rename("value")


def main():
    folder = SAVED / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    for name, (preset, options, settings) in FITS.items():
        # Where the model is right, tuning leaves the regression out.
        deaths = make_deaths(600) if name == "robust_no_regression" else make_deaths(240, signal=0.8, follow_ups=2)
        fit = make_model(preset, **options).fit(deaths, **settings)
        fit.save(folder / f"{name}.nc")
        predictions(fit, new_deaths()).to_csv(folder / f"{name}.csv", float_format="%.10g")
        print(name, fit.diagnostics)


def new_deaths():
    return dt.read_deaths(SAVED / "simulated_targets.csv", covariates=["age", "sex"]).take(slice(20))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dt.FitWarning)
    main()
