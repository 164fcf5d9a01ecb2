"""Physicians' letter grades as the profiles' prior, and no labelled death at all.

The command line does the same with: ppl-doubletree fit deaths.csv --profile-prior grades.csv --profile-prior-worth 30
"""

import numpy as np
import pandas as pd

import ppl_doubletree as dt

GRADES = pd.Series({"I": 1, "A+": 0.8, "A": 0.5, "A-": 0.2, "B+": 0.1, "B": 0.05, "B-": 0.02, "C+": 0.01, "N": 0})
TRUTH = pd.Series({"injury": 0.1, "malaria": 0.2, "pneumonia": 0.3, "stroke": 0.4})
WORTH = 30


def graded(shares):
    """The nearest grade to each share of yes."""
    return shares.map(lambda share: (GRADES - share).abs().idxmin(), na_action="ignore")


def simulate(seed, n_deaths=400):
    """Unlabelled deaths, and the grades of physicians who have each seen `WORTH` deaths of every cause."""
    generator, symptoms = np.random.default_rng(seed), [f"s{number:02}" for number in range(30)]
    profile = generator.choice([0.05, 0.2, 0.5, 0.8], (len(TRUTH), len(symptoms)), p=[0.4, 0.3, 0.2, 0.1])
    trees = {"domain_tree": dt.Tree.star(["district"]), "cause_tree": dt.Tree.star(TRUTH.index)}
    truth = {"csmf": TRUTH.to_numpy(), "profile": profile[:, None, :]}
    deaths = dt.simulate(seed, **trees, n_classes=1, n_deaths=n_deaths, symptoms=symptoms, truth=truth).deaths
    seen = pd.DataFrame(generator.binomial(WORTH, profile) / WORTH, TRUTH.index, symptoms)
    return deaths.hide("district"), graded(seen)


if __name__ == "__main__":
    deaths, table = simulate(0)
    print(dt.DoubleTree(profile_prior=table, profile_prior_worth=WORTH).fit(deaths))
