"""The real data sets as turns: in each, one site is hidden, and is also redrawn to other mixes of causes."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.workflows.evaluate.evaluation import Split, scores_of, split_of
from ppl_doubletree.workflows.evaluate.scoring import Answer, every_cause
from validation import public_answers
from validation.designs import phmrc

RELEASE = "440a589"
REDRAWS = 6  # of each kind, for each turn
ONE_SOURCE = "one source"
_PAIRS = [("AP", "Dar"), ("Bohol", "Mexico"), ("Pemba", "UP")]
_SPLITS, _HIDDEN_SHARE = 3, 0.3  # of a data set with one site
DATA = ("phmrc", "phmrc-child", "phmrc-neonate", "heart", "agincourt", "matlab", "covid-months")


class Turn(NamedTuple):
    deaths: dt.Deaths
    trees: tuple
    causes: tuple
    codes: np.ndarray
    split: Split

    @property
    def redraws(self):
        return [*self.split.resamples, *(rows for _, rows in self.split.outbreaks)]

    def scores(self, answers):
        """From the answer for the site as it is, and then those for its `redraws`."""
        first, *others = (Answer(*answer) for answer in answers)
        others = iter(others)
        return scores_of(first, self.split, self.codes, lambda _: next(others))

    def arguments(self, **options):
        """Of `public_answers.answers`."""
        options = {"keep_labels": ["none"] * ("none" in self.causes)} | options  # the release takes it for no label
        trees = [None if tree is None else (tree.nodes, tree.parents, tree.lengths, tree.levels) for tree in self.trees]
        return self.deaths.to_frame(), trees, self.split.domain, self.redraws, self.causes, options


@cache
def turns(name, quick=False):
    """Only PHMRC's adults have trees. `ONE_SOURCE` is three pairs of their sites, with the cause tree."""
    if name in ("phmrc", ONE_SOURCE):
        deaths, domains, causes = phmrc(quick)
        if name == "phmrc":
            return _each_site(deaths, (domains, causes))
        pairs = (deaths.take(np.isin(deaths.domains, pair)) for pair in _PAIRS)
        return [turn for pair in pairs for turn in _each_site(pair, (None, causes))]
    folder = os.environ.get("PPL_DOUBLETREE_DATA")
    if not folder:
        sys.exit("Set PPL_DOUBLETREE_DATA to the folder of the real data sets, which docs/accuracy.md describes.")
    deaths = dt.read_deaths(Path(folder, name, "deaths.csv"))
    if len(deaths.domains.categories) > 1:
        return _each_site(deaths, (None, None))[: 1 if quick else None]
    found = []
    for seed in range(_SPLITS):
        hidden, site = (
            np.random.default_rng(seed).permutation(len(deaths)) < _HIDDEN_SHARE * len(deaths),
            f"part {seed}",
        )
        frame = deaths.to_frame().assign(domain=pd.Categorical(np.where(hidden, site, "the rest")))
        found.append(_turn(dt.Deaths.from_frame(frame), (None, None), site))
    return found


def release_scores(study, names):
    """A row for each turn of these data sets."""
    tasks = [(name, number, study.quick) for name in names for number in range(len(turns(name, study.quick)))]
    answers = study.map(of_the_release, tasks, lasting=True)
    rows = (
        {"data": name, **turns(name, quick)[number].scores(found)}
        for (name, number, quick), found in zip(tasks, answers, strict=True)
    )
    return pd.DataFrame(rows)


def against_the_release(scores, release):
    """Each data set's mean scores, and how they differ. The accuracy is the mean of the three CSMF accuracies."""
    ours, theirs = (table.groupby("data", sort=False).mean(numeric_only=True) for table in (scores, release))
    gain = (ours - theirs).loc[ours.index]
    return ours.assign(
        accuracy_gain=gain[["csmf_accuracy", "resampled_csmf_accuracy", "outbreak_csmf_accuracy"]].mean(axis=1),
        top1_gain=gain.top1,
        interval_ratio=ours.interval_score / theirs.interval_score,
    )


def of_the_release(name, number, quick):
    """One turn's answers from the code of `RELEASE`, which is taken from git and run in a process of its own."""
    home = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "ppl_doubletree"], cwd=home, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        task = Path(folder, "task")
        task.write_bytes(pickle.dumps(turns(name, quick)[number].arguments()))
        command = [sys.executable, "-P", public_answers.__file__, task]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": folder})
        return pickle.loads(task.read_bytes())


def _each_site(deaths, trees):
    return [_turn(deaths, trees, domain) for domain in deaths.domains.categories]


def _turn(deaths, trees, domain):
    causes, codes = every_cause(deaths, trees[1])
    split = split_of(deaths, codes, domain, 2 * REDRAWS, 0.0, 0)
    return Turn(deaths, trees, causes, codes, split._replace(resamples=split.resamples[:REDRAWS]))
