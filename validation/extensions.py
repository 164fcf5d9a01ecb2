"""Whether the prior on K finds each cause's number of classes, and whether covariate effects are recovered.

Classes: 6 causes with 1, 1, 2, 2, 3 and 3 classes, about 300 labelled deaths each, and 30 symptoms whose
probabilities are 0.15 or 0.85 at random. Covariates: age drives the symptoms, and the target is 20 years older.
"""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import CAUSES, DOMAINS, TARGET, target_rows, true_causes, true_csmf
from validation.study import Study

TRUE_CLASSES = {"a": 1, "b": 1, "c": 2, "d": 2, "e": 3, "f": 3}


def find_classes(seed):
    generator, causes = np.random.default_rng([seed, 2]), dt.Tree.star(TRUE_CLASSES)
    truth = {
        "csmf": np.full(6, 1 / 6),
        "profile": generator.choice([0.15, 0.85], (6, 3, 30)),
        "stick_logit": generator.normal(0, 0.5, (6, 6, 2)) - np.log([[1, 1]] * 4 + [[2, 1]] * 2)[:, None],
    }
    simulation = dt.simulate(
        seed, domain_tree=DOMAINS, cause_tree=causes, n_deaths=360, symptoms=30, truth=truth, n_classes=TRUE_CLASSES
    )
    model = dt.DoubleTree(DOMAINS, causes, "sparse", preset="two-stage")
    posterior = model.fit(simulation.deaths.hide(TARGET), correct_intervals=False).class_counts()
    return pd.DataFrame(
        {
            "true_classes": count,
            "right": posterior.loc[cause].idxmax() == count,
            "probability": posterior.loc[cause, count],
        }
        for cause, count in TRUE_CLASSES.items()
    )


def recover_effects(seed):
    generator = np.random.default_rng([seed, 3])
    domains = np.repeat(DOMAINS.leaves, 300)
    ages = pd.DataFrame({"domain": domains, "age": generator.normal(np.where(domains == TARGET, 65, 45), 12)})
    simulation = dt.simulate(
        seed,
        domain_tree=DOMAINS,
        cause_tree=CAUSES,
        symptoms=20,
        covariates=ages,
        profile_variance=1.0,
        stick_variance=0.5,
        effect_variance={"covariate": 1.0, "weight": 0.5},
    )
    rows = []
    for name, covariates in (("without age", ()), ("with age", ("age",))):
        fit = dt.DoubleTree(DOMAINS, CAUSES, preset="two-stage", covariates=covariates).fit(
            simulation.deaths.hide(TARGET)
        )
        row = {
            "model": name,
            "csmf_accuracy": dt.metrics.csmf_accuracy(target_rows(fit)["mean"], true_csmf(simulation)),
            "top1": dt.metrics.top_k_accuracy(fit.probabilities(), true_causes(simulation)),
        }
        if covariates:
            found, true = (
                own.to_numpy()[0].ravel()
                for own in (fit.effects().covariate_effect_mean, simulation.truth.covariate_effect)
            )
            row |= {
                "effect_rmse": np.sqrt(np.mean((found - true) ** 2)),
                "effect_correlation": np.corrcoef(found, true)[0, 1],
            }
        rows.append(row)
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=50)
    seeds = [(seed,) for seed in range(study.replicates)]
    classes = pd.concat(study.map(find_classes, seeds))
    groups = pd.concat([classes, classes.assign(true_classes="all")]).groupby("true_classes", sort=False)
    study.save("class_counts", groups.mean().assign(causes=groups.size()).reset_index())
    groups = pd.concat(study.map(recover_effects, seeds)).groupby("model", sort=False)
    study.save(
        "covariates", groups.mean().assign(csmf_se=groups.csmf_accuracy.sem(), data_sets=groups.size()).reset_index()
    )


if __name__ == "__main__":
    main()
