"""The summed density against sums of the generative model's own trace over every discrete unknown."""

import itertools
from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine

from ppl_doubletree import DoubleTree, Tree, generative_model
from ppl_doubletree.model.marginal import CombinationWeights, Marginal, count_parameters, size
from ppl_doubletree.model.prior_trace import PriorTrace
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Dependence
from ppl_doubletree.sampling.compiled import compiled
from ppl_doubletree.sampling.density import Density
from tests.helpers import assert_close, deaths_of

TREE = Tree.from_edges(
    [("r", "n"), ("n", "d0"), ("n", "d1"), ("r", "d2")], lengths={"n": 0.6, "d0": 1.7}, levels={"n": "region"}
)
CAUSES = Tree.from_edges([("any", "a"), ("any", "b")], lengths={"a": 1.4})
EFFECTS = {"covariates": ["age", "sex"], "strata": ["sex"], "symptom_effects": "tree", "reporting_offsets": True}
FEW = {"slab_indicators": {"d1": True, "d2": False}}
# The options, and the domains that have an unlabelled death.
CASES = {
    "two targets": ({}, ["d0", "d2"]),
    "sibling targets": ({"slab_indicators": {"d2": True}}, ["d0", "d1"]),
    "summed subtree": ({"slab_indicators": {"d2": False}}, ["d2"]),
    "no target": ({"slab_indicators": {"d2": False}, "n_classes": 3}, []),
    "fixed inner node": ({"slab_indicators": {"n": True, "d2": False}, "n_classes": {"a": 3, "b": 2}}, ["d0", "d2"]),
    "one class": ({**FEW, "n_classes": 1}, ["d0"]),
    "complete pooling": ({"pooling": "complete"}, ["d0", "d1"]),
    "shared effects": ({**FEW, "covariates": ["age"], "weight_effects": False}, ["d0"]),
    "sparse, no target": ({**FEW, "n_classes": "sparse", "max_classes": 2}, []),
    "everything": ({**FEW, **EFFECTS, "n_classes": "sparse", "max_classes": 3, "dependence": 1}, ["d1", "d2"]),
}


def tiny_problem(options, targets):
    rng = np.random.default_rng(0)
    domains, causes = ["d0", "d0", "d1", "d1", "d2", *targets], ["a", "b", "a", "b", "a", *[None] * len(targets)]
    answers = rng.choice([0, 1, -1], (len(domains), 3), p=[0.4, 0.4, 0.2])
    covariates = {"age": rng.normal(size=len(domains)), "sex": np.resize(["f", "m"], len(domains))}
    priors = {"csmf_prior": {"d0": {"a": 2.5}}, "slab_prior": {"other": (0.7, 2)}}
    problem = DoubleTree(TREE, CAUSES, preset="paper", **priors, **options).problem(
        deaths_of(answers, domains, causes, covariates)
    )
    spec = problem.spec
    if "dependence" in options:
        centre = torch.tensor([0.3, 0.5, 0.6], dtype=spec.dtype)
        spec = replace(spec, dependence=Dependence.of([[2, 1], [], [1]], centre))
    return spec, problem.observations


def prior_draw(spec, observations):
    with seeded(1, spec.device):
        prior = PriorTrace(generative_model, spec, observations)
    return {name: prior.values[name].clone().requires_grad_() for name in prior.latent}


def settings_of_indicators(spec):
    """Every value of s and of the class counts."""
    free = spec.slab_free.nonzero()[:, 0]
    counts = range(spec.n_classes) if spec.class_count_prior is not None else [0]
    for bits in itertools.product([0.0, 1.0], repeat=len(free) * spec.n_causes):
        slab = spec.slab_value[:, None].repeat(1, spec.n_causes)
        slab[free] = slab.new_tensor(bits).view(len(free), spec.n_causes)
        for extra in itertools.product(counts, repeat=spec.n_causes):
            yield {"slab": slab, "extra_classes": torch.tensor(extra)}


def brute_force(spec, observations, values):
    """The log joint of each setting of s and K, summed over every joint value of all the deaths' Y and Z.

    One trace holds a copy of each death for each (Y, Z). Its terms are then added up in every combination.
    """
    options = [
        [(death, cause, klass) for cause in ([known] if known >= 0 else range(2)) for klass in range(spec.n_classes)]
        for death, known in enumerate(observations.cause.tolist())
    ]
    death, cause, klass = torch.tensor([option for own in options for option in own]).T
    copies, totals = observations.take(death), []
    for discrete in settings_of_indicators(spec):
        data = values | discrete | {"cause_unobserved": cause, "class": klass}
        trace = poutine.trace(poutine.condition(generative_model, data)).get_trace(spec, copies)
        trace.compute_log_prob()
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        in_deaths = [any(frame.name == "deaths" for frame in site["cond_indep_stack"]) for site in sites]
        total = sum(site["log_prob_sum"] for site, inside in zip(sites, in_deaths, strict=True) if not inside)
        terms = sum(site["log_prob"] for site, inside in zip(sites, in_deaths, strict=True) if inside)
        for own in terms.split([len(own) for own in options]):
            total = total[..., None] + own[own.isfinite()]
        totals.append(total.flatten().logsumexp(0))
    return torch.stack(totals)


@pytest.mark.parametrize("case", CASES)
def test_the_summed_density_and_its_gradient_equal_brute_force(case):
    spec, observations = tiny_problem(*CASES[case])
    values = prior_draw(spec, observations)
    with pyro.validation_enabled(False):
        expected = brute_force(spec, observations, values).logsumexp(0)
    prior = PriorTrace(generative_model, spec, observations, values)
    actual = prior.log_density() + Marginal(spec, observations)(prior).log_likelihood()
    assert_close(actual.item(), expected.item(), 1e-9)
    gradients = (
        torch.autograd.grad(total, list(values.values()), materialize_grads=True) for total in (actual, expected)
    )
    for name, own, other in zip(values, *gradients, strict=True):
        if name == "csmf":  # only directions within the simplex have a meaning
            own, other = own.diff(), other.diff()
        assert_close(own, other, 1e-9, name)
    assert len(Density(generative_model, spec, observations).unconstrain(values)) == count_parameters(spec)


@pytest.mark.parametrize(
    ("options", "targets"),
    [
        ({"slab_indicators": {"d2": False}}, ["d0"]),
        ({"slab_indicators": {"d2": False, "d1": False}}, []),
        ({"slab_indicators": {"d2": False, "d0": True}, "n_classes": "sparse", "max_classes": 2}, ["d0"]),
    ],
)
def test_draws_of_the_indicators_and_counts_follow_their_exact_joint_posterior(options, targets):
    spec, observations = tiny_problem(options, targets)
    values, count = {name: value.detach() for name, value in prior_draw(spec, observations).items()}, 40_000
    values["slab_rate"] = torch.full_like(values["slab_rate"], 0.4)
    with pyro.validation_enabled(False):
        expected = brute_force(spec, observations, values).softmax(0)
    marginal = Marginal(spec, observations)
    terms = marginal(PriorTrace(generative_model, spec, observations, values))
    with seeded(0, spec.device):
        slab, classes = marginal.draw(CombinationWeights(*(part.expand(count, *part.shape) for part in terms)))
    sparse = spec.class_count_prior is not None
    found = torch.tensor(
        [
            ((slab == own["slab"]).all((1, 2)) & ((classes == own["extra_classes"] + 1).all(1) | (not sparse))).sum()
            for own in settings_of_indicators(spec)
        ]
    )
    assert found.sum() == count
    assert ((found - count * expected).abs() < 4.5 * (count * expected).sqrt() + 2).all()


def test_the_density_has_the_jacobian_of_its_transforms():
    spec, observations = tiny_problem(FEW, ["d0"])
    values, density = prior_draw(spec, observations), Density(generative_model, spec, observations)
    prior = PriorTrace(generative_model, spec, observations, values)
    # With two causes both maps are sigmoids, whose slope is p (1 - p).
    slopes = values["csmf"].log().sum() + (values["slab_rate"] * (1 - values["slab_rate"])).log().sum()
    expected = prior.log_density() + Marginal(spec, observations)(prior).log_likelihood() + slopes
    assert_close(density(density.unconstrain(values)).item(), expected.item())


def test_only_the_targets_paths_couple_the_causes():
    assert size(*tiny_problem({}, ["d0"]))[:3] == (2, 4, 16)
    assert size(*tiny_problem({}, ["d0", "d2"]))[:3] == (3, 8, 64)
    assert size(*tiny_problem({"n_classes": "sparse", "max_classes": 3}, ["d2"]))[:3] == (1, 6, 36)
    assert size(*tiny_problem({}, [])).combinations == 1


def test_the_recorded_density_gives_the_same_value_and_gradient_elsewhere():
    spec, observations = tiny_problem(*CASES["everything"])
    density = Density(generative_model, spec, observations)
    points = torch.tensor(np.random.default_rng(0).normal(size=(3, count_parameters(spec))))
    function = density.with_gradient
    fast = compiled(function, points[0], points[1])
    assert fast is not function
    for actual, expected in zip(fast(3 * points[2]), function(3 * points[2]), strict=True):
        assert_close(actual, expected)


def test_a_function_that_branches_on_a_value_is_not_recorded():
    def function(point):
        return (point if point.sum() > 0 else -point,)

    assert compiled(function, torch.ones(2), 2 * torch.ones(2))(-torch.ones(2))[0].tolist() == [1, 1]
