import shutil

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from ppl_doubletree import InputError, generative_model
from ppl_doubletree.model.randomness import seeded
from tests.helpers import CAUSE_TREE, DOMAIN_TREE, VARIANTS, make_deaths, make_model


def arguments(n_symptoms=4, **options):
    problem = make_model("paper", **options).problem(make_deaths(60, n_symptoms, follow_ups=2))
    return problem.spec, problem.observations


def run(model, spec, observations, **more):
    with seeded(0, spec.device):
        return poutine.trace(model).get_trace(spec, observations, **more)


def test_each_increment_has_the_variance_of_its_level_times_its_length():
    variances = {
        "stick_variance": {"root": 3.0, "region": 0.5, "other": 2.0},
        "profile_variance": {"root": 4.0, "group": 0.25, "other": 1.5},
        "effect_variance": {"covariate": 0.1, "covariate_tree": 0.2, "offset": 0.3, "dependence": 0.4, "weight": 0.5},
    }
    sites = run(generative_model, *arguments(**VARIANTS["everything"], **variances)).nodes

    def by_node(tree, taus):
        return [taus[level] * length for level, length in zip(tree.levels, tree.lengths, strict=True)]

    expected = {
        "stick_increment": by_node(DOMAIN_TREE, variances["stick_variance"]),
        "profile_increment": by_node(CAUSE_TREE, variances["profile_variance"]),
        "effect_increment": 0.2 * np.array(CAUSE_TREE.lengths[1:]),
        "offset_increment": 0.3 * np.array(DOMAIN_TREE.lengths[1:]),
        "shared_effect": 0.1,
        "dependence_effect": 0.4,
        "weight_effect": 0.5,
    }
    for name, variance in expected.items():
        own = sites[name]["fn"].variance.numpy().T
        np.testing.assert_allclose(own, np.broadcast_to(variance, own.shape), err_msg=name)


def test_a_draw_from_the_prior_keeps_missing_answers_missing_and_fixed_indicators_fixed():
    spec, observations = arguments(**VARIANTS["everything"], slab_indicators={"north": False, "d3": True})
    trace = run(poutine.uncondition(generative_model), spec, observations)
    drawn, slab = trace.nodes["_RETURN"]["value"], trace.nodes["slab"]["value"]
    assert torch.equal(drawn.answers == 0, observations.answers == 0)
    assert not torch.equal(drawn.answers, observations.answers)
    assert (trace.nodes["class"]["value"] < spec.class_count[drawn.cause]).all()
    for node, value in (("world", 1), ("north", 0), ("d3", 1)):
        assert (slab[DOMAIN_TREE.nodes.index(node)] == value).all()


def test_known_causes_and_answers_are_observed():
    spec, observations = arguments()
    filled = run(generative_model, spec, observations).nodes["_RETURN"]["value"]
    known = observations.cause >= 0
    assert torch.equal(filled.cause[known], observations.cause[known])
    assert (filled.cause >= 0).all()
    assert torch.equal(filled.answers, observations.answers)


def test_a_replaced_prior_is_spread_over_its_site():
    spec, observations = arguments(n_classes=3)
    laplace = dist.Laplace(torch.zeros((), dtype=spec.dtype), 0.5)
    site = run(generative_model, spec, observations, priors={"stick_increment": laplace}).nodes["stick_increment"]
    assert site["value"].shape == (len(DOMAIN_TREE.nodes), 3, 2)
    expected = stats.laplace(0, 0.5).logpdf(site["value"].numpy()).sum(-1)
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), expected)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"csmfs": dist.Normal(0, 1)}, "no prior called csmfs"),
        ({"weight_effect": dist.Normal(0, 1)}, "no prior called weight_effect"),
        ({"csmf": dist.Dirichlet(torch.ones(5))}, r"event shape \(3,\)"),
        ({"csmf": 2.0}, "must be a distribution"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(priors, message):
    with pytest.raises(InputError, match=message):
        generative_model(*arguments(), priors=priors)


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_pyro_draws_the_graph():
    pytest.importorskip("graphviz")
    graph = pyro.render_model(generative_model, arguments(), render_deterministic=True)
    for edge in ("slab_rate -> slab", "slab -> stick_logit", "stick_logit -> class", "profile_logit -> answers"):
        assert edge in graph.source
    assert b"<svg" in graph.pipe(format="svg")
