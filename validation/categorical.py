"""Categorical answers: the posterior against a Pyro program with Categorical sites, and the intervals' coverage.

Each data set has 3 causes, 200 labelled deaths at each of two sites, 200 unlabelled ones at a third, and five questions
with 2 to 6 levels, of whose answers a tenth are missing. The CSMFs and each cause's probabilities of the levels are
Dirichlet draws, so they favour no order of the levels. The program is fitted by NUTS to one data set.
"""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import ppl_doubletree as dt
from validation.study import Study

CAUSES, DOMAINS, LEVELS = ["a", "b", "c"], ["target", "x", "y"], (2, 3, 4, 5, 6)
VARIANCE = 1.0  # of the root's increment and of each cause's


def interviews(seed, size=200):
    """The deaths, as a frame of words, and the target's true CSMF."""
    rng = np.random.default_rng(seed)
    csmf = rng.dirichlet(np.ones(len(CAUSES)), len(DOMAINS))
    cause = np.concatenate([rng.choice(len(CAUSES), size, p=shares) for shares in csmf])
    frame = pd.DataFrame({"domain": np.repeat(DOMAINS, size), "cause": np.array(CAUSES)[cause]})
    for count in LEVELS:
        chances = rng.dirichlet(np.full(count, 2.0), len(CAUSES))[cause]
        level = (rng.random((len(cause), 1)) > chances.cumsum(1)).sum(1)
        frame[f"q{count}"] = np.where(rng.random(len(cause)) < 0.1, "dk", np.array(list("uvwxyz"))[level])
    return frame.assign(cause=frame.cause.mask(frame.domain == "target")), csmf[0]


def deaths_of(frame):
    return dt.Deaths.from_frame(frame, categorical="q*")


def level_probabilities(logits):
    """Stick-breaking: each level takes its share of what the earlier ones left."""
    share = torch.nn.functional.pad(logits.sigmoid(), (0, 1), value=1.0)
    return share * torch.nn.functional.pad(1 - share[..., :-1], (1, 0), value=1.0).cumprod(-1)


def program(domain, cause, levels):
    """`levels` has each death's level of each question, or -1. An unlabelled death's cause is summed out."""
    csmf = pyro.sample("csmf", dist.Dirichlet(torch.ones(len(DOMAINS), len(CAUSES)).double()).to_event(1))
    known, unlabelled = cause >= 0, csmf[domain[cause < 0]].log()
    pyro.sample("cause", dist.Categorical(csmf[domain[known]]).to_event(1), obs=cause[known])
    for count, level in zip(LEVELS, levels, strict=True):
        # A cause's logit is the root's increment plus its own.
        covariance = VARIANCE * (1 + torch.eye(len(CAUSES)).double())
        prior = dist.MultivariateNormal(covariance.new_zeros(count - 1, len(CAUSES)), covariance)
        chances = level_probabilities(pyro.sample(f"logit{count}", prior.to_event(1)).T)
        seen = known & (level >= 0)
        pyro.sample(f"q{count}", dist.Categorical(chances[cause[seen]]).to_event(1), obs=level[seen])
        given = level[~known, None]
        unlabelled = unlabelled + dist.Categorical(chances).log_prob(given.clamp(min=0)) * (given >= 0)
    pyro.factor("unlabelled", unlabelled.logsumexp(-1).sum())


def by_nuts(draws):
    frame = interviews(0)[0]
    questions = deaths_of(frame).questions
    columns = [(frame.domain, DOMAINS), (frame.cause, CAUSES), *((frame[each.name], each.levels) for each in questions)]
    domain, cause, *levels = (torch.tensor(pd.Index(names).get_indexer(values)) for values, names in columns)
    pyro.set_rng_seed(0)
    kernel = NUTS(program, jit_compile=True, ignore_jit_warnings=True)
    run = MCMC(kernel, draws, draws // 5, disable_progbar=True)
    run.run(domain, cause, levels)
    samples = run.get_samples()
    chances = [level_probabilities(samples[f"logit{count}"].mT).mean(0) for count in LEVELS]
    return samples["csmf"][:, 0].numpy(), torch.cat(chances, dim=-1).numpy()


def against(csmf, chances, method, draws):
    model = dt.DoubleTree(n_classes=1, preset="paper", profile_variance=VARIANCE)
    settings = {"draws": draws // 2, "chains": 2, "thin": 2} if method == "gibbs" else {}
    fit = model.fit(deaths_of(interviews(0)[0]), method=method, **settings)
    target = fit.csmf().query("domain == 'target'").set_index("cause").loc[CAUSES]
    error = csmf.std(0) / np.sqrt(pyro.ops.stats.effective_sample_size(torch.tensor(csmf)[None]).numpy())
    ratio = target["sd"].to_numpy() / csmf.std(0)
    return {
        "method": method,
        "largest_csmf_gap": np.abs(target["mean"].to_numpy() - csmf.mean(0)).max(),
        "nuts_standard_error": error.max(),
        "lowest_sd_ratio": ratio.min(),
        "highest_sd_ratio": ratio.max(),
        "largest_level_gap": np.abs(fit.profiles().sel(cause=CAUSES).values[:, 0] - chances).max(),
    }


def cover(preset, seeds):
    """For each data set, the share of the target's 95% intervals that hold the truth, and their mean width."""
    frames, truths = zip(*map(interviews, seeds), strict=True)
    model, rows = dt.DoubleTree(n_classes=1, preset=preset), []
    for frame, truth in zip(frames, truths, strict=True):
        target = model.fit(deaths_of(frame), restarts=1).csmf().query("domain == 'target'").set_index("cause")
        lower, upper = (target[end].reindex(CAUSES).fillna(0).to_numpy() for end in ("lower", "upper"))
        rows.append({"preset": preset, "coverage": np.mean((lower <= truth) & (truth <= upper))})
        rows[-1]["width"] = np.mean(upper - lower)
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=100)
    draws = 20 if study.quick else 2000
    [reference] = study.map(by_nuts, [(draws,)], lasting=not study.quick)
    rows = study.map(against, [(*reference, method, draws) for method in ("gibbs", "ep", "cavi")])
    study.save("categorical_posterior", pd.DataFrame(rows))
    tasks = [(preset, seeds) for preset in ("two-stage", "robust") for seeds in study.seed_batches(20)]
    groups = pd.concat(study.map(cover, tasks)).groupby("preset", sort=False)
    table = groups.mean().assign(coverage_se=groups.coverage.sem(), data_sets=groups.size())
    study.save("categorical_coverage", table.reset_index())


if __name__ == "__main__":
    main()
