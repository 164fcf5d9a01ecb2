"""Geweke's (2004) test. Steps of the sampler, in turn with new deaths from the Pyro model, must keep the joint law."""

from dataclasses import replace

import pytest
import torch
from scipy import stats

from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import class_weights, deaths, effects, profiles, variances
from tests.helpers import VARIANTS, make_deaths, make_model
from validation.gibbs_replicates import Replicates

FALSE_ALARM = 1e-3  # for all of a case's statistics together
PRIORS = {
    "csmf_prior": {"d0": {"a": 2.5}, "d2": {"c": 0.4}},
    "slab_prior": {"other": (0.7, 2), "region": (3, 1)},
    "stick_variance": {"root": 1.0, "region": 9.0},
    "profile_variance": {"group": 0.5},
}
CASES = {
    "two classes": ({"stick_variance": 9.0}, None),
    "one class": ({"n_classes": 1}, None),
    "uneven, strata, a fixed indicator": (
        VARIANTS["uneven"] | VARIANTS["strata"] | {"slab_indicators": {"d1": False, "south": True}},
        None,
    ),
    "every effect, and priors on the variances": (VARIANTS["everything"], (4.0, 3.0)),
}


def statistics(spec, chains, answers, cause, design):
    """For each replicate: every parameter, its square, and products with other parameters and with the deaths."""
    profile, stick = chains.profile_logit.tanh(), chains.stick_logit(spec).tanh()
    values = [chains.csmf, profile, stick, *(own.tanh() for own in chains.effects(spec).values())]
    values += [own.log() for own in chains.variances]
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
        (fit[..., :1] * stick[replicate, design.domain, cause][:, labelled]).mean(1),
        chains.csmf[replicate, design.domain, design.stratum, cause][:, labelled].mean(1, keepdim=True),
        torch.einsum("bc,bckj,bij->bk", chains.csmf[:, 0, 0], profile, answers[:, ~labelled].to(spec.dtype)),
    ]
    return torch.cat([own.flatten(1) for own in (*values, *(own**2 for own in values), *products)], dim=1)


def p_value(case, count=1000, rounds=8):
    """The chance of so large a drift in any statistic, by Bonferroni's bound."""
    options, prior = CASES[case]
    observed = make_deaths(120, 4, missing=0.15, follow_ups=2)
    problem = make_model("paper", **PRIORS | options).problem(
        observed.hide(~observed.labelled | (observed.ids == "i2"))
    )
    problem = replace(problem, observations=problem.observations.take(torch.arange(20)))
    spec, design = problem.spec, problem.observations
    assert (spec.dependence is not None) == ("dependence" in options)
    with seeded(0, spec.device):
        replicates = Replicates(problem, count, prior)
        chains = replicates.parameters()
        for turn in range(rounds):
            drawn = replicates.deaths(chains)
            if not turn:
                before = statistics(spec, chains, *drawn, design)
            chains = replicates.kernel(*drawn).step(chains)
    drift = statistics(spec, chains, *drawn, design) - before
    assert drift.isfinite().all()
    drift = drift[:, drift.std(0) > 1e-9]
    return 2 * stats.norm.sf(float((drift.mean(0) / drift.std(0)).abs().max()) * count**0.5) * drift.shape[1]


@pytest.mark.parametrize("case", CASES)
def test_the_sampler_keeps_the_models_joint_distribution(case):
    assert p_value(case) > FALSE_ALARM


def loose(right):
    return lambda *arguments: Quadratic((found := right(*arguments)).precision * 0.8, found.linear)


def without_determinant(right):
    return lambda messages: right(messages) - right([own._replace(linear=0 * own.linear) for own in messages])


FAULTS = {
    "profiles": (profiles, "logit_evidence", loose),
    "sticks": (class_weights, "logit_evidence", loose),
    "indicators": (class_weights, "log_evidence", without_determinant),
    "csmf": (deaths, "overrelaxed_dirichlet", lambda right: lambda counts, before: right(counts + 1, before)),
    "swap": (profiles, "leaf_precision", lambda right: lambda *given: right(*given) * 0),
    "effects": (effects, "_prior_precision", lambda right: lambda *given: right(*given) * 1.3),
    "variances": (variances, "_draw", lambda right: lambda prior, squares, *rest: right(prior, squares * 0.8, *rest)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_conditional_is_caught(fault, monkeypatch):
    module, name, broken = FAULTS[fault]
    monkeypatch.setattr(module, name, broken(getattr(module, name)))
    smaller = {"count": 250, "rounds": 4} if fault in ("effects", "variances") else {}  # their case is slow
    assert p_value(list(CASES)[-1 if smaller else 0], **smaller) < FALSE_ALARM
