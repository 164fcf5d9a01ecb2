"""The data that the studies of the Gibbs sampler share."""

import numpy as np

import ppl_doubletree as dt
from ppl_doubletree.data.deaths import MISSING
from validation import designs

HIDDEN = "AP"
BRIEF = {"chains": 2, "warmup": 3, "draws": 8, "thin": 1, "inner_steps": 1, "restarts": 1, "max_sweeps": 2}


def like_phmrc(classes, quick):
    """Deaths drawn from a fit of PHMRC, and the two trees.

    `classes` lists the causes' true numbers of classes, in turn. A cause keeps the first ones of the fit.
    """
    deaths, domain_tree, cause_tree = designs.phmrc(quick)
    settings = {"restarts": 1, "tolerance": 1e-6, "correct_intervals": False} | ({"max_sweeps": 2} if quick else {})
    fitted = dt.DoubleTree(domain_tree, cause_tree, max(classes), preset="paper").fit(deaths, **settings).tables
    counts = np.resize(classes, len(cause_tree.leaves))
    weights = (fitted.class_weight.values + 0.02) * (np.arange(max(classes)) < counts[:, None])[:, None]
    by_cause = dict(zip(cause_tree.leaves, counts.tolist(), strict=True))
    trees = domain_tree, cause_tree
    return drawn_like(deaths, trees, fitted, weights / weights.sum(-1, keepdims=True), n_classes=by_cause), trees


def drawn_like(deaths, trees, fitted, class_weight, **options):
    """From a fit's tables: as many deaths in each site as there are in `deaths`, with as many answers missing."""
    return dt.simulate(
        domain_tree=trees[0],
        cause_tree=trees[1],
        n_deaths={site: max(int((deaths.domains == site).sum()), 1) for site in trees[0].leaves},
        symptoms=list(fitted.symptom.values),
        missing=float(np.mean(deaths.answers == MISSING)),
        truth={"csmf": fitted.csmf_mean[:, 0], "profile": fitted.profile, "class_weight": class_weight},
        **options,
    ).deaths
