"""What each part of the preset robust buys on PHMRC's adults, and what a target's own labelled deaths add."""

from dataclasses import replace

import pandas as pd

import ppl_doubletree as dt
from validation.designs import phmrc
from validation.hidden_sites import turns
from validation.peers import peer_scores
from validation.study import Study

FAST = {"dtype": "float32", "tolerance": 1e-6, "restarts": 2, "resamples": 0, "baselines": False, "jobs": 1}
# Each fit's arguments, and the rows that it serves: the options that differ only once the sources have been learned.
FITS = [
    ({"conditional": False}, {"the model alone": {}}),
    ({"adapt": False}, {"no offsets": {}, "the regression alone": {"weights": [0.0, 0.0, 1.0]}}),
    ({"domain_tree": None}, {"no domain tree": {}}),
    ({"cause_tree": None}, {"no cause tree": {}}),
    ({}, {"robust": {}, "no CSMF shrinkage": {"shrink_csmf": False}, "no transfer error": {"transfer_error": False}}),
]


class Altered(dt.DoubleTree):
    """Fits once for each hidden domain, then scores its deaths again under `changes`."""

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.changes, self._fits = {}, {}

    def fit(self, deaths, **settings):
        hidden = deaths.take(~deaths.labelled)
        if hidden.domains[0] not in self._fits:
            self._fits[hidden.domains[0]] = super().fit(deaths, **settings)
        fit, changes = self._fits[hidden.domains[0]], dict(self.changes)
        saved = fit.groups["calibration"]
        saved = saved.assign(weights=saved.weights.copy(data=changes.pop("weights", saved.weights)))
        fit = replace(fit, options=replace(fit.options, **changes), groups={**fit.groups, "calibration": saved})
        return fit.predict(hidden)


def ablation(quick, arguments, rows):
    deaths, domains, causes = phmrc(quick)
    model, scores = Altered(**{"domain_tree": domains, "cause_tree": causes, **arguments}), {}
    for name, model.changes in rows.items():
        scores[name] = dt.evaluate(model, deaths, **FAST).summary()
    return pd.concat(scores, names=["variant"]).droplevel("method").dropna(axis=1).reset_index()


def source_mix(quick):
    rows = (peer_scores(turn, baselines=["source-mix"], quantifiers=[])[0] for turn in turns("phmrc", quick))
    return pd.DataFrame(rows)[["csmf_accuracy", "top1", "log_loss"]].mean().to_frame().T.assign(variant="source-mix")


def revealed(quick, share):
    deaths, *trees = phmrc(quick)
    scores = dt.evaluate(dt.DoubleTree(*trees), deaths, reveal=share, **FAST).summary()
    return pd.DataFrame([{"revealed": share, **scores.iloc[0].dropna()}])


def main():
    study = Study(__doc__)
    most = 1 if study.quick else None
    tables = study.map(ablation, [(study.quick, *fit) for fit in FITS[:most]])
    study.save("ablation", pd.concat([*tables, source_mix(study.quick)]))
    study.save("revealed", pd.concat(study.map(revealed, [(study.quick, share) for share in [0.1, 0.3][:most]])))


if __name__ == "__main__":
    main()
