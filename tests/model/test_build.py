from dataclasses import replace

import numpy as np
import pytest
import torch

from ppl_doubletree import DoubleTree, InputError
from ppl_doubletree.model.problem import observe
from ppl_doubletree.model.sticks import log_class_weights
from tests.helpers import DOMAIN_TREE, assert_close, deaths_of, make_deaths, make_model

DEATHS = make_deaths(24, 3)


def spec_of(**options):
    return make_model("two-stage", **options).problem(DEATHS).spec


def test_deaths_are_coded_by_name():
    deaths = deaths_of([[1, 0, -1], [0, -1, 1]], ["d2", "d3"], ["c", None], symptoms=("z", "x", "y"))
    problem = make_model("paper").problem(deaths)
    assert problem.layout.symptoms == ("x", "y", "z")
    assert problem.observations.answers.tolist() == [[-1, 0, 1], [0, 1, -1]]
    assert [problem.layout.domains[code] for code in problem.observations.domain] == ["d2", "d3"]
    assert problem.observations.cause.tolist() == [2, -1]
    assert deaths.answers.tolist() == [[1, 0, -1], [0, -1, 1]]
    fewer = replace(deaths, symptoms=("z", "w", "y"))
    assert observe(fewer, problem.layout, (), "cpu", torch.float64).answers.tolist() == [[0, 0, 1], [0, 1, -1]]


def test_a_tree_left_out_is_a_star():
    layout = DoubleTree(preset="paper").problem(DEATHS).layout
    assert (layout.domains, layout.causes) == (("d0", "d1", "d2", "d3"), ("a", "b", "c"))
    assert max(layout.domain_tree.depths) == max(layout.cause_tree.depths) == 1


def test_priors_land_on_their_own_axes():
    spec = spec_of(csmf_prior={"d0": {"b": 4}, "d3": 2}, slab_prior={"region": (2, 5)}, strata="sex")
    by_domain = dict(zip(DOMAIN_TREE.leaves, spec.csmf_prior.sum(1).tolist(), strict=True))
    assert by_domain == {"d0": [1, 4, 1], "d1": [1, 1, 1], "d2": [1, 1, 1], "d3": [2, 2, 2]}
    assert torch.equal(spec.csmf_prior[:, 0], spec.csmf_prior[:, 1])
    by_level = dict(zip(DOMAIN_TREE.level_names, spec.slab_prior.tolist(), strict=True))
    assert by_level == {"root": [1, 1], "other": [1, 1], "region": [2, 5]}
    assert spec_of(csmf_prior={"c": 3}).csmf_prior[:, 0].tolist() == [[1, 1, 3]] * 4


def test_a_given_variance_is_fixed_and_the_others_are_learned():
    spec = spec_of(stick_variance={"region": 0.5}, profile_variance=3)
    assert spec.learned.stick.tolist() == [name != "region" for name in DOMAIN_TREE.level_names]
    assert spec.variances.profile.tolist() == [3] * 3
    assert not spec.learned.profile.any()
    by_node = dict(zip(DOMAIN_TREE.nodes, spec.domain_tree.node_variance(spec.variances.stick).tolist(), strict=True))
    assert (by_node["north"], by_node["south"], by_node["d0"]) == pytest.approx((0.3, 1.0, 1.7 * 2.25))


@pytest.mark.parametrize(
    ("options", "on", "free"),
    [
        ({}, "", "north south d0 d1 d2 d3"),
        ({"pooling": "complete"}, "", ""),
        ({"pooling": "none"}, "d0 d1 d2 d3", ""),
        ({"slab_indicators": {"north": True, "d2": False}}, "north", "south d0 d1 d3"),
        ({"domain_groups": [["d0", "d1"]]}, "north d2 d3", ""),
        ({"domain_groups": [["d0", "d3"]]}, "d1 d2", ""),
    ],
)
def test_fixed_indicators(options, on, free):
    spec, nodes = spec_of(**options), np.array(DOMAIN_TREE.nodes)
    assert set(nodes[spec.slab_free.numpy()]) == set(free.split())
    assert set(nodes[spec.slab_value.numpy() == 1]) == {"world", *on.split()}


def test_classes_by_cause():
    spec = spec_of(n_classes={"a": 3, "b": 1})
    assert spec.class_used.int().tolist() == [[1, 1, 1], [1, 0, 0], [1, 1, 0]]
    assert spec.stick_used.int().tolist() == [[1, 1], [0, 0], [1, 0]]
    assert_close(spec_of(n_classes="sparse", max_classes=3).class_count_prior, [0.6, 0.3, 0.1])
    logits = torch.tensor([0.2, 0.75], dtype=torch.float64).logit().expand(3, 2)
    assert_close(log_class_weights(logits, spec.class_used).exp(), [[0.2, 0.6, 0.2], [1, 0, 0], [0.2, 0.8, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_classes": {"malaria": 2}}, "no cause 'malaria'"),
        ({"csmf_prior": {"d0": 2}}, "no cause 'd0'"),
        ({"csmf_prior": [1, 2, 3]}, "csmf_prior must be"),
        ({"slab_prior": 2}, "slab_prior must be a pair"),
        ({"slab_prior": (1, 2, 3)}, "slab_prior must be a pair"),
        ({"stick_variance": {"regoin": 1}}, "no level of the domain tree 'regoin'.*'region'"),
        ({"slab_indicators": {"world": False}}, "below the domain tree's root 'world'"),
        ({"domain_groups": ["d0", "d1"]}, "list of lists"),
        ({"domain_groups": [["d0", "d9"]]}, "no domain 'd9'"),
        ({"domain_groups": [["d0", "d2"], ["d1", "d3"]]}, "crosses another"),
        ({"domain_groups": [["d0", "d1"], ["d1"]]}, "crosses another"),
        ({"strata": "age", "covariates": "weight"}, "no covariate 'weight'"),
    ],
)
def test_options_that_do_not_fit_the_trees_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        spec_of(**options)
