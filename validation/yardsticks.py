"""Long Gibbs runs at PHMRC's size, against which `validation.ep_full_size` measures the fast methods.

Only small summaries are kept, in .cache/*-lasting; delete those folders to start afresh. The sampler takes CAVI's
variances. Every design gets its first data set before any gets its second.
"""

import time
from typing import NamedTuple

import numpy as np

import ppl_doubletree as dt
from ppl_doubletree.data.deaths import MISSING
from ppl_doubletree.sampling.nuts import mixing
from ppl_doubletree.workflows import starving
from ppl_doubletree.workflows.crosscheck import verdicts as gaps
from validation import designs
from validation.gibbs_phmrc import QUICK, computing, variances_of
from validation.study import Study

HIDDEN = ("AP", "Dar", "Mexico", "UP", "Bohol")  # one simulated data set for each
RUNS = {
    ("paper", 1): {"warmup": 150, "draws": 250, "thin": 4},
    ("paper", 2): {"warmup": 240, "draws": 250, "thin": 7},
    ("paper", 3): {"warmup": 300, "draws": 250, "thin": 7},
    ("two-stage", 1): {"warmup": 45, "draws": 200, "thin": 1, "inner_steps": 8},
    ("two-stage", 2): {"warmup": 150, "draws": 200, "thin": 3, "inner_steps": 8},
    ("two-stage", 3): {"warmup": 180, "draws": 200, "thin": 3, "inner_steps": 10},
}
REAL_RUNS = {1: {"warmup": 90, "draws": 400, "thin": 1}, 2: {"warmup": 300, "draws": 300, "thin": 3}}
HALVES = "Gibbs, half its chains against the rest"


class Design(NamedTuple):
    real: bool
    preset: str
    classes: int
    site: str
    quick: bool


def all_designs(quick):
    if quick:
        return [Design(False, preset, 2, "AP", quick) for preset in ("paper", "two-stage")]
    simulated = [Design(False, preset, classes, site, quick) for site in HIDDEN for preset, classes in RUNS]
    real = [Design(True, "two-stage", classes, "Dar", quick) for classes in REAL_RUNS]
    return simulated[: len(RUNS)] + real + simulated[len(RUNS) :]


def tables_like_phmrc(classes, quick):
    """For each of `HIDDEN`, deaths drawn from one fit of PHMRC: as many in each site, with as many answers missing."""
    deaths, domain_tree, cause_tree = designs.phmrc(quick)
    model = dt.DoubleTree(domain_tree, cause_tree, classes, preset="paper")
    fitted = model.fit(deaths, correct_intervals=False, **computing(quick)).tables
    return {
        site: dt.simulate(
            seed,
            domain_tree=domain_tree,
            cause_tree=cause_tree,
            n_deaths={name: max(int((deaths.domains == name).sum()), 1) for name in domain_tree.leaves},
            symptoms=list(fitted.symptom.values),
            missing=float(np.mean(deaths.answers == MISSING)),
            truth={"csmf": fitted.csmf_mean[:, 0], "profile": fitted.profile, "class_weight": fitted.class_weight},
            n_classes=classes,
        ).deaths.to_frame()
        for seed, site in enumerate(HIDDEN)
    }


def deaths_of(study, chosen):
    """Each design's deaths, with every label still shown."""
    counts = sorted({design.classes for design in chosen})
    drawn = study.map(tables_like_phmrc, [(count, study.quick) for count in counts], lasting=True)
    real = designs.phmrc(study.quick)[0]
    return [
        real if design.real else dt.Deaths.from_frame(drawn[counts.index(design.classes)][design.site])
        for design in chosen
    ]


def model_of(design, **options):
    return dt.DoubleTree(*designs.phmrc(design.quick)[1:], design.classes, preset=design.preset, **options)


def yardstick(design, deaths):
    lengths = REAL_RUNS[design.classes] if design.real else RUNS[design.preset, design.classes]
    return sampled(
        model_of(design), deaths.hide(design.site), (QUICK if design.quick else lengths) | computing(design.quick)
    )


def sampled(model, deaths, settings):
    """What is kept of a Gibbs run."""
    began = time.process_time()
    fit = model.fit(deaths, method="gibbs", **settings)
    seconds = time.process_time() - began
    r_hat, ess = mixing(fit.groups["posterior"].csmf.sel(domain=fit.targets).values)[:2]
    return {
        "seconds": seconds,
        "r_hat": r_hat,
        "ess": ess,
        "pooled": gaps.results_of(fit)._asdict(),
        "chains": [chain._asdict() for chain in gaps.results_by_chain(fit, deaths)],
        "variances": variances_of(fit),
        "class_counts": fit.class_counts(),
        "diagnostics": fit.diagnostics,
    }


def distances(fast, exact):
    """Between two sets of results. With several targets, the CSMF's total variation is the worst one's."""
    gap, ratio = (
        np.abs(np.asarray(fast["csmf"]) - np.asarray(exact["csmf"])),
        np.asarray(fast["sd"]) / np.asarray(exact["sd"]),
    )
    found = {
        "csmf_distance": gap.sum(1).max() / 2,
        "largest_gap": gap.max(),
        "death_distance": np.abs(fast["probability"] - exact["probability"]).sum(1).mean() / 2,
        "sds_within_a_quarter": np.mean(np.abs(ratio - 1) <= 0.25),
        "sd_ratio": np.median(ratio),
    }
    return found | ({"slab_gap": np.abs(fast["slab"] - exact["slab"]).mean()} if exact["slab"].size else {})


def timed(model, deaths, **settings):
    """A fast method's results, and its cost."""
    began = time.process_time()
    fit = model.fit(deaths, **settings)
    about = {"seconds": time.process_time() - began, "converged": fit.diagnostics["converged"]}
    return gaps.results_of(fit)._asdict(), about, fit


def rarest_quarter(fit):
    """Marks the causes with the fewest labelled deaths."""
    return starving.rarest_quarter(fit.tables.labelled_count.sum("domain").values)


def said_starved(fit):
    return any("starve" in warning for warning in fit.warnings)


def between_chains(gibbs):
    """One half of the chains against the other. The pooled chains' own error is about half of this."""
    middle = len(gibbs["chains"]) // 2
    first, second = (
        {name: np.mean([np.asarray(chain[name]) for chain in half], axis=0) for name in half[0]}
        for half in (gibbs["chains"][:middle], gibbs["chains"][middle:])
    )
    return distances(first, second) | {name: gibbs[name] for name in ("seconds", "r_hat", "ess")}


def yardsticks(study):
    """(design, deaths, the sampler's summary) for every design."""
    chosen = all_designs(study.quick)
    tasks = list(zip(chosen, deaths_of(study, chosen), strict=True))
    found = study.map(yardstick, tasks, lasting=True, keys=[tuple(design) for design in chosen])
    return [(*task, summary) for task, summary in zip(tasks, found, strict=True)]


if __name__ == "__main__":
    yardsticks(Study(__doc__))
