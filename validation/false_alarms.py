"""How often the checks of the data raise a finding on clean deaths, simulated and real; and what they find."""

import os
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.checks.answers import check_answers
from ppl_doubletree.checks.columns import coded_alike, far_values, learn_ranges, other_units
from ppl_doubletree.checks.labels import look_alike, resolve_labels
from ppl_doubletree.checks.reference import learn_reference
from ppl_doubletree.checks.selection import selected_domains, unlike_their_sources
from ppl_doubletree.data.questions import Question
from validation.coverage import overlapping
from validation.designs import simulation_one
from validation.study import Study

REAL = ("phmrc", "phmrc-child", "phmrc-neonate", "agincourt", "matlab", "heart", "covid-months")
CLEAN = {
    "the demo": lambda seed: dt.simulate(seed, n_deaths=150),
    "Simulation I": simulation_one,
    "4 overlapping causes": lambda seed: overlapping(seed, "moderate"),
    "3 classes, 40 symptoms": lambda seed: dt.simulate(seed, symptoms=40, n_classes=3, n_deaths=100),
    "one source": lambda seed: dt.simulate(seed, domain_tree=dt.Tree.star("xy"), symptoms=12, n_deaths=200),
    "answers with levels": lambda seed: with_levels(dt.simulate(seed, n_deaths=150)),
}
# Columns with no fault, for some number of deaths.
COLUMNS = {
    "adults' ages": lambda draw, n: draw.normal(58, 19, n).clip(12, 105).round(),
    "children's ages in months": lambda draw, n: draw.exponential(20, n).clip(1, 143).round(),
    "days of illness": lambda draw, n: draw.lognormal(2, 1, n).round(),
    "household size": lambda draw, n: 1.0 + draw.poisson(4, n),
    "a test's result": lambda draw, n: draw.normal(0, 1, n),
    "sex": lambda draw, n: pd.Categorical(draw.choice(["female", "male"], n)),
}


def with_levels(simulation):
    """Each three of the first twelve symptoms become one answer with eight levels."""
    deaths = simulation.deaths
    codes = deaths.answers[:, :12].clip(0).reshape(-1, 4, 3) @ [1, 2, 4]
    responses = pd.DataFrame({f"q{n}": pd.Categorical(column.astype(str)) for n, column in enumerate(codes.T)})
    questions = tuple(Question(name, "categorical", learned=True) for name in responses)
    plain = {"symptoms": deaths.symptoms[12:], "answers": deaths.answers[:, 12:]}
    return replace(deaths, **plain, responses=responses, questions=questions).learn_questions(), simulation.domain_tree


def raised(deaths, target, generator):
    """Which checks speak, with the `target` deaths unlabelled; and with half of them labelled, and half later ones."""
    hidden = resolve_labels(deaths.hide(target), None)
    answers = check_answers(hidden, learn_reference(hidden))
    later = target & (generator.random(len(deaths)) < 0.5)
    reference, rows = learn_reference(deaths.take(~later)), np.flatnonzero(later)
    cause = generator.choice(deaths.causes.codes[rows])
    surge = np.append(generator.choice(rows[deaths.causes.codes[rows] == cause], len(rows) // 2), rows[::2])
    order = np.append(surge, np.flatnonzero(~later))
    together = deaths.take(order).hide(np.arange(len(order)) < len(surge))
    return {
        "labels": bool(hidden.findings),
        "answers": any("no to everything" not in text for text in answers),
        "all_no": any("no to everything" in text for text in answers),
        "selection": bool(selected_domains(deaths.hide(target & (generator.random(len(deaths)) > 0.2)), "auto")[0]),
        "later_deaths": bool(unlike_their_sources(deaths.take(later), reference)),
        "outbreak_found": bool(unlike_their_sources(deaths.take(surge), reference)),
        "outbreak_found_by_fit": bool(selected_domains(together, "auto")[0]),
    }


def simulated(design, seeds):
    rows = []
    for seed in seeds:
        deaths, tree, *_ = CLEAN[design](seed)
        rows.append({"data": design, **raised(deaths, deaths.domains == tree.leaves[0], np.random.default_rng(seed))})
    return pd.DataFrame(rows)


def real(folder, name):
    """Each site is the target in turn. Of a single site, it is a random half."""
    deaths, generator = dt.read_deaths(folder / name / "deaths.csv"), np.random.default_rng(0)
    targets = [deaths.domains == site for site in deaths.domains.categories]
    targets = targets if len(targets) > 1 else [generator.random(len(deaths)) < 0.5]
    return pd.DataFrame([{"data": name, **raised(deaths, target, generator)} for target in targets])


def column_speaks(deaths, name):
    far = [*far_values(deaths, [name], learn_ranges(deaths, [name]))]
    return bool(far or other_units(deaths, name, np.ones(len(deaths), dtype=bool)) or coded_alike(deaths, name, True))


def simulated_columns(seeds):
    deaths, rows = dt.simulate(n_deaths=100).deaths.hide("Demo Bay"), []
    for name, make in COLUMNS.items():
        for seed in seeds:
            column = pd.DataFrame({name: make(np.random.default_rng(seed), len(deaths))})
            rows.append({"column": name, "raised": column_speaks(replace(deaths, covariates=column), name)})
    return pd.DataFrame(rows)


def real_columns(folder):
    deaths, people = dt.read_deaths(folder / "phmrc/deaths.csv"), pd.read_csv(folder / "phmrc/narratives.csv")
    people = people.set_index(people.id.astype(str)).reindex(deaths.ids).reset_index(drop=True)
    deaths = replace(deaths, covariates=people[["age", "sex"]].astype({"age": float, "sex": "category"}))
    return pd.DataFrame(
        {"column": f"phmrc: {name}", "raised": column_speaks(deaths.hide(site), name)}
        for name in deaths.covariates
        for site in deaths.domains.categories
    )


def real_labels(folder, name):
    """The pairs of causes that would be taken for two spellings, if no site had both."""
    pairs = list(combinations(pd.read_csv(folder / name / "deaths.csv", usecols=["cause"]).cause.dropna().unique(), 2))
    alike = [" / ".join(pair) for pair in pairs if look_alike(*pair, may_be_shortened=True)]
    return {"data": name, "pairs": len(pairs), "alike": len(alike), "which": "; ".join(alike)}


def totals(tables, by):
    groups = pd.concat(tables).groupby(by, sort=False)
    return pd.concat([groups.size().rename("trials"), groups.sum()], axis=1).reset_index()


def main():
    study, folder = Study(__doc__, replicates=100), os.environ.get("PPL_DOUBLETREE_DATA")
    seeds = study.seed_batches(50)
    checks = study.map(simulated, [(design, some) for design in CLEAN for some in seeds])
    columns = study.map(simulated_columns, [(some,) for some in seeds])
    if folder:
        tasks = [(Path(folder), name) for name in (["heart"] if study.quick else REAL)]
        checks += study.map(real, tasks)
        columns += study.map(real_columns, [(Path(folder),)])
        study.save("false_alarms_labels", pd.DataFrame(study.map(real_labels, tasks)))
    study.save("false_alarms", totals(checks, "data"))
    study.save("false_alarms_columns", totals(columns, "column"))


if __name__ == "__main__":
    main()
