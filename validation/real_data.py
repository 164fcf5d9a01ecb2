"""The default on the real data sets, beside the last release's, the sources' own mix, a regression and QuaPy."""

import pandas as pd

from validation import public_answers
from validation.hidden_sites import DATA, ONE_SOURCE, RELEASE, against_the_release, release_scores, turns
from validation.peers import SCORES, peer_scores
from validation.study import Study, dot_plot, panels

GAINS = ["accuracy_gain", "top1_gain", "interval_ratio", "coverage", "outbreak_coverage"]


def ours(name, number, quick):
    turn = turns(name, quick)[number]
    return [{"method": "robust", **turn.scores(public_answers.answers(*turn.arguments()))}]


def theirs(name, number, quick):
    return peer_scores(turns(name, quick)[number])


def main():
    study = Study(__doc__)
    names = ["heart"] if study.quick else [*DATA, ONE_SOURCE]
    tasks = [(name, number, study.quick) for name in names for number in range(len(turns(name, study.quick)))]
    keys = [{"data": name, "domain": turns(name, quick)[number].split.domain} for name, number, quick in tasks]
    default, others = (
        pd.DataFrame([key | row for key, rows in zip(keys, found, strict=True) for row in rows])
        for found in (study.map(ours, tasks), study.map(theirs, tasks, lasting=True))
    )
    release = release_scores(study, names).assign(method=RELEASE, domain=default.domain)
    by_site = pd.concat([default, release, others]).sort_values(
        "data", key=lambda data: data.map(names.index), kind="stable"
    )
    means = by_site.groupby(["data", "method"], sort=False).mean(numeric_only=True)
    study.save("real_data", means.reset_index())
    study.save("real_data_by_site", by_site[["data", "domain", "method", *SCORES, "top1", "interval_score"]])
    gains = against_the_release(default, release)[GAINS]
    gains.loc["mean"] = gains.drop(ONE_SOURCE, errors="ignore").mean()
    study.save("real_data_gains", gains.reset_index())

    figure, axes = panels(1, 3, (11, 5), sharey=True)
    for axis, score, title in zip(axes[0], SCORES, ("as it is", "resampled", "in an outbreak"), strict=True):
        dot_plot(axis, means[score].unstack("method", sort=False))
        axis.set_xlabel(f"CSMF accuracy, {title}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    study.save_figure("real_data", figure)


if __name__ == "__main__":
    main()
