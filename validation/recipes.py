"""Choosing the default's recipe with one data set left out at a time, and scoring the choice on the one left out.

The variants halve and double each constant of the target's model in turn. To keep that quick, each turn is fitted once,
in float32, and the target's offsets are learned again only where their scale changes.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.results.intervals import beta_interval
from ppl_doubletree.robust import assign, shift
from ppl_doubletree.robust.domains import Domain
from ppl_doubletree.robust.layer import saved_calibration
from ppl_doubletree.robust.mixes import posterior
from ppl_doubletree.robust.recipe import RECIPE
from ppl_doubletree.robust.target import Target, shift_of
from ppl_doubletree.workflows.resume import resume
from validation.hidden_sites import DATA, against_the_release, release_scores, turns
from validation.study import Study

FAST = {"dtype": "float32", "tolerance": 1e-6, "restarts": 2}
_ACCURACY_WORTH = 10  # a gain of 0.01 in CSMF accuracy is worth as much as 0.1 off the ratio of interval scores


def variants(quick):
    found = {"the default": RECIPE}
    for name in [name for name in RECIPE._fields if not name.startswith("regression")][: 1 if quick else None]:
        for times in (0.5, 2):
            found[f"{name} x {times}"] = RECIPE._replace(**{name: getattr(RECIPE, name) * times})
    return found


class Fitted:
    """What a fit has learned from the sources, and the hidden site's deaths as it scores them."""

    def __init__(self, name, number, quick):
        turn = turns(name, quick)[number]
        masked = turn.deaths.hide(turn.split.domain)
        fit = dt.DoubleTree(*turn.trees).fit(masked, **FAST)
        hidden = masked.take(turn.split.hidden)
        problem = Problem.of(fit.options, fit.layout, hidden, torch.device("cpu"), torch.float32, (), None)
        summary, saved = (
            resume(fit, problem, False, None),
            saved_calibration(fit.groups["calibration"], fit.layout, problem),
        )
        self.deaths, self.members = problem.observations, assign.members_of(saved, problem, summary)
        self.scores = assign.source_scores(saved, self.members, self.deaths, assign.class_scores(problem, summary))
        self.domain, self.of_sources = Domain.of(problem, self.deaths, saved.labelled), saved.source_excess.tolist()
        self.draws = [torch.arange(len(hidden)), *map(torch.tensor, turn.redraws)]
        self.excess = [shift.measure(saved.reference, self.deaths.take(rows)).excess for rows in self.draws]
        self.columns, self._moved = np.equal.outer(fit.layout.causes, turn.causes), {}

    def answers(self, recipe):
        return [self._answer(number, recipe) for number in range(len(self.draws))]

    def _answer(self, number, recipe):
        key, scores = (number, recipe.offset_scale), self.scores[self.draws[number]]
        if key not in self._moved:
            usual, deaths = (
                self._target(number, RECIPE._replace(offset_scale=key[1])),
                self.deaths.take(self.draws[number]),
            )
            offset = usual.offsets(self.members.lead, deaths, scores)[0]
            self._moved[key] = self.members.offset_effect(deaths, self.domain.number, offset) / usual.trusted.sharpness
        found = self._target(number, recipe).fractions(scores := scores + self._moved[key])
        mean, variance = found.mean[0].double().numpy(), found.covariance[0].diag().double().numpy()
        parts = posterior(scores, found.prior).numpy(), mean, *beta_interval(mean, variance, 0.95)
        return [part @ self.columns for part in parts]

    def _target(self, number, recipe):
        rows, size = self.draws[number], shift_of(self.excess[number], self.of_sources, recipe)
        domain = replace(self.domain, stratum=self.deaths.stratum[rows])
        return Target.of(domain, self.scores[rows], size, self.members.classes_hold, recipe)


def scores_by_variant(name, number, quick):
    fitted, turn = Fitted(name, number, quick), turns(name, quick)[number]
    rows = [{"variant": label, **turn.scores(fitted.answers(recipe))} for label, recipe in variants(quick).items()]
    return pd.DataFrame(rows).assign(data=name)


def main():
    study = Study(__doc__)
    names = ["heart", "phmrc-neonate"] if study.quick else DATA
    tasks = [(name, number, study.quick) for name in names for number in range(len(turns(name, study.quick)))]
    scores, release = pd.concat(study.map(scores_by_variant, tasks)), release_scores(study, names)
    table = pd.concat(
        {label: against_the_release(rows, release) for label, rows in scores.groupby("variant", sort=False)}
    )
    table = table.rename_axis(["variant", "data"])[
        ["accuracy_gain", "top1_gain", "interval_ratio", "outbreak_coverage"]
    ]
    study.save("recipes", table.groupby("variant", sort=False).mean().reset_index())
    merit = (_ACCURACY_WORTH * table.accuracy_gain - table.interval_ratio).unstack("data")
    chosen = table.loc[[(merit.drop(columns=name).mean(axis=1).idxmax(), name) for name in names]].reset_index()
    mean = chosen.mean(numeric_only=True).to_frame().T.assign(data="mean")
    study.save("recipes_left_out", pd.concat([chosen, mean]).set_index("data").reset_index())


if __name__ == "__main__":
    main()
