"""Save a release's small fits of simulated deaths, with what `predict` gives: `python -m tests.results.save_fits`.

Run it once for each format version, before its release. It overwrites nothing.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import ppl_doubletree as dt
from examples.horseshoe import horseshoe
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import VARIANTS, make_deaths, make_model

SAVED = Path(__file__).parent / "saved"
DRAWS = {"chains": 2, "warmup": 20, "draws": 10, "steps": 50, "max_tree_depth": 3}
GRADES = {
    cause: {"s0000": grade, "s0001": chance} for cause, grade, chance in zip("abc", "ABA", (0.9, 0.5, 0.1), strict=True)
}
WORDS = {"a": "drowned", "b": "fever", "c": "cough"}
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
    "reference": ("paper", {}, {"method": "reference", "restarts": 1, "tolerance": 1e-6}),
    "ep": ("paper", {}, {"method": "ep"}),
    "ep_cut": ("two-stage", {"covariates": ["age"]}, {"method": "ep"}),
    "gibbs_sparse": ("two-stage", {"n_classes": "sparse", "max_classes": 3}, {"method": "gibbs", **DRAWS}),
    "changed_prior": ("two-stage", {"pyro_model": horseshoe}, {}),
    "changed_prior_gibbs": ("two-stage", {"pyro_model": horseshoe}, {"method": "gibbs", **DRAWS}),
    "no_labels": ("two-stage", {"profile_prior": GRADES}, {}),
    "questions": ("robust", {}, {}),
}


def predictions(fit, deaths):
    """Every figure that `predict` gives: for a known domain, under the saved CSMFs, and for a new domain."""
    made = {"known": fit.predict(deaths), "kept": fit.predict(deaths, keep_csmf=True)}
    if fit.settings.method in ("cavi", "reference", "ep"):
        made["new"] = fit.predict(replace(deaths, domains=pd.Categorical(["new"] * len(deaths))), attach="south")
    tables = {}
    for case, result in made.items():
        tables[case, "csmf"] = result.csmf().set_index(["domain", "cause"]).stack().rename(index=str)
        tables[case, "probability"] = result.probabilities().stack()
    tables = {key: table.set_axis(["/".join(labels) for labels in table.index]) for key, table in tables.items()}
    return pd.concat(tables, names=["case", "table", "cell"]).rename("value")


def main():
    folder = SAVED / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    for name, (preset, options, settings) in FITS.items():
        # Where the model is right, tuning leaves the regression out.
        deaths = make_deaths(600) if name == "robust_no_regression" else make_deaths(240, signal=0.8, follow_ups=2)
        deaths = deaths.hide(deaths.labelled) if name == "no_labels" else deaths
        fit = make_model(preset, **options).fit(with_questions(deaths) if name == "questions" else deaths, **settings)
        fit.save(folder / f"{name}.nc")
        predictions(fit, new_deaths(name)).to_csv(folder / f"{name}.csv", float_format="%.10g")
        print(name, fit.diagnostics)


def with_questions(deaths):
    """Age and sex as answers, and a narrative that names the cause, or else each cause in turn."""
    frame, words = deaths.to_frame(), list(WORDS.values())
    story = [f"the family said {WORDS.get(cause, words[row % 3])}" for row, cause in enumerate(frame.cause)]
    return dt.Deaths.from_frame(frame.assign(story=story), ordinal=["age"], categorical=["sex"], text=["story"])


def new_deaths(name):
    deaths = dt.read_deaths(SAVED / "simulated_targets.csv", covariates=["age", "sex"]).take(slice(20))
    return with_questions(deaths) if name == "questions" else deaths


if __name__ == "__main__":
    warnings.simplefilter("ignore", dt.FitWarning)
    main()
