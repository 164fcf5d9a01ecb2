"""Geweke's (2004) test. Steps of the sampler, in turn with new deaths from the Pyro model, must keep the joint law."""

from dataclasses import replace

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import ppl_doubletree as dt
from ppl_doubletree.model.changes import Block
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import (
    changed,
    class_counts,
    class_weights,
    deaths,
    effects,
    gaussians,
    profiles,
    variances,
)
from tests import changed_models as models
from tests.helpers import VARIANTS, make_deaths, make_model
from validation.gibbs_replicates import Replicates

FALSE_ALARM = 1e-3  # for all of a case's statistics together
PRIORS = {
    "csmf_prior": {"d0": {"a": 2.5}, "d2": {"c": 0.4}},
    "slab_prior": {"other": (0.7, 2), "region": (3, 1)},
    "stick_variance": {"root": 1.0, "region": 9.0},
    "profile_variance": {"group": 0.5},
}
SPARSE = {"n_classes": "sparse", "class_count_prior": [0.3, 0.4, 0.3]}


class Marker(dt.Likelihood):
    columns = ("age",)

    def priors(self, one):
        return {"level": ("cause class", dist.Normal(0 * one, 1)), "noise": ("", dist.LogNormal(0 * one, 0.3))}

    def log_prob(self, values, data):
        return dist.Normal(values["level"], values["noise"]).log_prob(data.columns["age"][:, None, None])


def case(options, model=None, prior=None, slow=False):
    return pytest.param((options, model, prior), marks=[pytest.mark.slow] * slow)


CASES = {
    "two classes": case({"stick_variance": 9.0}),
    "one class": case({"n_classes": 1}),
    "uneven, strata, a fixed indicator": case(
        VARIANTS["uneven"] | VARIANTS["strata"] | {"slab_indicators": {"d1": False, "south": True}}
    ),
    "every effect, and priors on the variances": case(VARIANTS["everything"], prior=(4.0, 3.0)),
    "a prior on K": case(SPARSE),
    "on K, with effects and on the variances": case(VARIANTS["everything"] | SPARSE, prior=(4.0, 3.0), slow=True),
    "on K and the variances": case(SPARSE, prior=(4.0, 3.0), slow=True),
    "every closed form, given new sites": case(SPARSE, models.all_conjugate),
    "no closed form": case({"csmf_prior": 1.0}, models.none_conjugate),
    "one site for two parts": case({}, models.one_scale, slow=True),
    "changed effects": case(VARIANTS["everything"], models.changed_effects, slow=True),
    "changed profiles beside effects": case(VARIANTS["offsets"], models.shrunk_profiles, slow=True),
    "sticks with no closed form, and K": case(SPARSE, models.heavy_sticks, slow=True),
    "a likelihood term": case({"likelihoods": [Marker()]}),
}


def statistics(spec, chains, answers, cause, design):
    """For each replicate: every parameter, its square, and products with other parameters and with the deaths."""
    profile, stick = chains.profile_logit.tanh(), chains.stick_logit(spec).tanh()
    values = [chains.csmf, profile, stick, *(effect.tanh() for effect in chains.effects(spec).values())]
    values += [variance.log() for variance in chains.variances]
    values += [chains.class_count.to(spec.dtype), *((site[..., None] / 2).tanh() for site in chains.sites.values())]
    replicate, labelled = torch.arange(len(cause))[:, None], design.cause >= 0
    fit = (profile[replicate, cause] * answers[:, :, None]).mean(3)[:, labelled]
    products = [
        chains.slab,
        chains.slab.mean((1, 2))[:, None],
        (chains.slab[..., None] * chains.stick_increment.tanh() ** 2).mean(2).sum(2),
        chains.slab[:, :, None].mul(chains.slab[:, None]).mean(3),
        stick[:, :, None].mul(stick[:, None]).mean(3),
        profile[:, :, None].mul(profile[:, None]).mean(4),
        fit.mean(1),
        (fit * chains.class_used[replicate, cause][:, labelled]).mean(1),
        (fit[..., :1] * stick[replicate, design.domain, cause][:, labelled]).mean(1),
        chains.csmf[replicate, design.domain, design.stratum, cause][:, labelled].mean(1, keepdim=True),
        torch.einsum("bc,bckj,bij->bk", chains.csmf[:, 0, 0], profile, answers[:, ~labelled].to(spec.dtype)),
        *(value.flatten(1).square().mean(1, keepdim=True) for value in values if value.numel()),
    ]
    return torch.cat([part.flatten(1) for part in (*values, *(value**2 for value in values), *products)], dim=1)


def p_value(case, count=1000, rounds=8):
    """The chance of so large a drift in any statistic, by Bonferroni's bound."""
    options, model, prior = case
    observed = make_deaths(120, 4, missing=0.15, follow_ups=2)
    problem = make_model("paper", **PRIORS | options).problem(
        observed.hide(~observed.labelled | (observed.ids == "i2"))
    )
    problem = replace(problem, observations=problem.observations.take(torch.arange(20)))
    spec, design = problem.spec, problem.observations
    assert (spec.dependence is not None) == ("dependence" in options)
    count, rounds = (count // 2, rounds - 2) if model or spec.likelihoods else (count, rounds)
    with seeded(0, spec.device), torch.no_grad():
        replicates = Replicates(problem, count, prior, model)
        chains = replicates.parameters()
        for mover in replicates.movers:  # any fixed scale must do, and a path of five steps is quick
            walk = mover.walk
            walk.step, walk.scale = 0.4, 0.3 * (walk.scale + torch.rand_like(walk.scale).tril() / len(walk.scale))
        for turn in range(rounds):
            drawn, markers = replicates.deaths(chains), None
            if spec.likelihoods:
                level = chains.sites["level"][torch.arange(count)[:, None], drawn[1], replicates.classes]
                markers = torch.normal(level, chains.sites["noise"][:, None].expand_as(level))[..., None]
            if not turn:
                before = statistics(spec, chains, *drawn, design)
            chains = replicates.kernel(*drawn, markers).step(chains)
    assert all(mover.walk.accepted.mean() > 0.4 * mover.walk.moves > 0 for mover in replicates.movers)
    drift = statistics(spec, chains, *drawn, design) - before
    assert drift.isfinite().all()
    drift = drift[:, drift.std(0) > 1e-9]
    return 2 * stats.norm.sf(float((drift.mean(0) / drift.std(0)).abs().max()) * count**0.5) * drift.shape[1]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_sampler_keeps_the_models_joint_distribution(case):
    assert p_value(case) > FALSE_ALARM


def without_the_plain_move_of_k(monkeypatch):
    def keep(spec, chains, chunks, causes, scores):
        return draw_counts(spec, chains._replace(priors={"class_count_log_prob": only(chains)}), chunks, causes, scores)

    def only(chains):
        return torch.nn.functional.one_hot(chains.class_count - 1, 3).to(chains.csmf.dtype).log()

    draw_counts = class_counts.draw_counts
    monkeypatch.setattr(class_counts, "draw_counts", lambda *given: (given[1], keep(*given)[1]))
    monkeypatch.setattr(class_counts, "_CAUSES_PER_TRY", 1)


@pytest.mark.slow
def test_splits_and_merges_keep_it_on_their_own(monkeypatch):
    without_the_plain_move_of_k(monkeypatch)
    assert p_value(CASES["a prior on K"].values[0]) > FALSE_ALARM


def loose(right):
    return lambda *arguments: Quadratic((found := right(*arguments)).precision * 0.8, found.linear)


def without_determinant(right):
    return lambda messages: right(messages) - right([part._replace(linear=0 * part.linear) for part in messages])


def scaled(factor):
    return lambda right: lambda *given: right(*given) * factor


def second_scaled(right):
    return lambda *given: ((found := right(*given))[0], found[1] * 0.7)


PLAIN, EFFECTS, OF_K, CONJUGATE, NOT_CONJUGATE = (list(CASES)[place] for place in (0, 3, 4, 7, 8))
FAULTS = {
    "profiles": (PLAIN, profiles, "logit_evidence", loose),
    "sticks": (PLAIN, class_weights, "logit_evidence", loose),
    "indicators": (PLAIN, gaussians, "log_evidence", without_determinant),
    "csmf": (PLAIN, deaths, "overrelaxed_dirichlet", lambda right: lambda counts, before: right(counts + 1, before)),
    "swap": (PLAIN, profiles, "leaf_precision", scaled(0)),
    "effects": (EFFECTS, effects, "_prior_variances", scaled(1 / 1.3)),
    "variances": (
        EFFECTS,
        variances,
        "_draw",
        lambda right: lambda prior, sums, *rest: right(prior, sums * 0.8, *rest),
    ),
    "a split's sticks": (OF_K, class_counts, "_weigh_sticks", second_scaled),
    "a block's evidence": (CONJUGATE, changed, "log_marginal", scaled(3)),
    "a block's prior": (NOT_CONJUGATE, Block, "log_prior", scaled(0.8)),
}


@pytest.mark.parametrize(
    "fault", [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("a ")) for name in FAULTS]
)
def test_a_broken_conditional_is_caught(fault, monkeypatch):
    case, module, name, broken = FAULTS[fault]
    monkeypatch.setattr(module, name, broken(getattr(module, name)))
    if case == OF_K:
        without_the_plain_move_of_k(monkeypatch)
    size = {EFFECTS: {"count": 250, "rounds": 4}}.get(case, {})
    assert p_value(CASES[case].values[0], **size) < FALSE_ALARM
