"""Each table of a Fit against a computation by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from ppl_doubletree import InputError
from ppl_doubletree.workflows.warm_start import saved_state
from tests.cavi.oracle import Oracle
from tests.helpers import DOMAIN_TREE, VARIANTS, assert_close, make_deaths, make_model, quiet_fit

DEATHS = make_deaths(60, 4, hide=("d0", "d2"), follow_ups=2, signal=1)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(make_model("two-stage", n_classes={"a": 3, "b": 1}), DEATHS, max_sweeps=9)


def with_slabs(fit, **by_node):
    slab = fit.tables.slab_probability.copy()
    slab.loc["a"] = [by_node.get(node, float(node == "world")) for node in DOMAIN_TREE.nodes]
    return replace(fit, tables=fit.tables.assign(slab_probability=slab))


def test_a_labelled_domains_csmf_is_its_dirichlet(fit):
    table = fit.csmf(0.8)
    assert list(table) == ["domain", "cause", "mean", "sd", "lower", "upper"]
    own, beta = table[table.domain == "d1"], stats.beta(6, 12)
    assert list(own.cause) == ["a", "b", "c"]
    assert_close(own.iloc[:, 2:], [[beta.mean(), beta.std(), *beta.interval(0.8)]] * 3)
    assert fit.tables.labelled_count.sel(domain="d1").values.tolist() == [5, 5, 5]
    assert fit.tables.unlabelled_count.to_pandas().to_dict() == {"d0": 15, "d1": 0, "d2": 15, "d3": 0}


def test_rolling_up_sums_the_causes_under_a_node(fit):
    table = fit.csmf(rolled_up=True).set_index(["domain", "cause"])
    assert list(table.loc["d1"].index) == ["ab", "c"]
    beta = stats.beta(12, 6)
    assert_close(table.loc["d1", "ab"], [beta.mean(), beta.std(), *beta.interval(0.95)])
    # The two shares add up to one, as closely as the linear response is solved.
    assert table.sd["d0", "ab"] == pytest.approx(table.sd["d0", "c"], rel=0.01)


def test_strata_must_have_been_fitted(fit):
    with pytest.raises(InputError, match="no strata"):
        fit.csmf(by_stratum=True)


def test_assignments_rank_the_probabilities(fit):
    table, probabilities = fit.assignments(), fit.probabilities()
    assert list(table) == ["id", "domain", "cause1", "prob1", "cause2", "prob2", "cause3", "prob3", "n_answers"]
    assert list(table.id) == list(probabilities.index) == list(DEATHS.ids[~DEATHS.labelled])
    assert list(table.domain) == list(DEATHS.domains[~DEATHS.labelled])
    for row in table.itertuples(index=False):
        ranked = sorted(probabilities.loc[row.id].items(), key=lambda pair: -pair[1])
        assert list(row[2:-1]) == [part for pair in ranked for part in pair]


def test_with_two_causes_the_third_rank_is_empty():
    deaths = make_deaths(24, 3, causes=("a", "b"))
    table = quiet_fit(make_model("paper", cause_tree=None, n_classes=1), deaths, max_sweeps=2).assignments()
    assert table[["cause3", "prob3"]].isna().all().all()
    assert_close(table.prob1 + table.prob2, np.ones(6))


def mean_sigmoid(tables, name, **at):
    normal = stats.norm(tables[f"{name}_mean"].sel(at).item(), tables[f"{name}_sd"].sel(at).item())
    return integrate.fixed_quad(lambda x: expit(x) * normal.pdf(x), *normal.interval(1 - 1e-12), n=100)[0]


def test_profiles_and_class_weights_are_posterior_means(fit):
    at = {"cause": "c", "class": 2, "symptom": "s0001"}
    assert_close(fit.profiles().sel(at), mean_sigmoid(fit.tables, "profile_logit", **at), 1e-5)
    first, second = (mean_sigmoid(fit.tables, "stick_logit", cause="a", domain="d0", stick=k) for k in (1, 2))
    weights = fit.class_weights().sel(domain="d0")
    assert_close(weights.sel(cause="a"), [first, (1 - first) * second, (1 - first) * (1 - second)], 1e-5)
    np.testing.assert_array_equal(weights.sel(cause="b"), [1, np.nan, np.nan])
    assert fit.profiles().notnull().any("symptom").values.tolist() == [[1, 1, 1], [1, 0, 0], [1, 1, 0]]
    assert fit.class_counts().values.tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0]]


def test_domain_groups_follow_the_edges_that_are_more_likely_on(fit):
    groups = with_slabs(fit, north=0.6, d1=0.9, south=0.4, d2=0.45).domain_groups().loc["a"]
    assert groups.d2 == groups.d3
    assert groups.nunique() == 3


def test_dissimilarity_adds_weighted_edges_along_the_path(fit):
    table = with_slabs(fit, north=0.5, d0=0.1, d1=1.0, south=0.2, d2=0.3).dissimilarity()
    assert list(table) == ["cause", "target", "source", "distance"]
    found = table[table.cause == "a"].set_index(["target", "source"]).distance.to_dict()
    north, d0, d1, south, d2 = 0.5 * 0.6, 0.1 * 1.7, 0.4, 0.2 * 2, 0.3
    assert found == pytest.approx(
        {
            ("d0", "d1"): d0 + d1,
            ("d0", "d2"): d0 + north + south + d2,
            ("d0", "d3"): d0 + north,
            ("d2", "d0"): d0 + north + south + d2,
            ("d2", "d1"): d1 + north + south + d2,
            ("d2", "d3"): south + d2,
        }
    )


def test_the_trace_has_each_stage(fit):
    assert len(fit.elbo()) == sum(fit.diagnostics["stage_sweeps"]) == 18
    assert not fit.effects().data_vars


def test_the_tables_describe_the_saved_variational_state():
    model = make_model("two-stage", **VARIANTS["everything"], joint_indicators=False)  # as the oracle has them
    fit, problem = quiet_fit(model, DEATHS, max_sweeps=5, correct_intervals=False), model.problem(DEATHS)
    oracle, effects = Oracle(problem), fit.effects()
    q = oracle.read(saved_state(fit, problem.spec))
    q |= oracle.step_2(q)
    assert_close(fit.probabilities(), oracle.step_joint(q)["joint"].sum(2)[~DEATHS.labelled])
    assert_close(fit.slab_probabilities(), np.transpose([oracle.p(q, u) for u in range(len(oracle.level))]))

    # One death's logits, put together from the published tables alone.
    death, slots = 2, effects.sizes["slot"]
    z, domain, parents = oracle.z_tree[death], DEATHS.domains[death], oracle.features[death, :, -slots:]
    tables = fit.tables.sel(domain=domain)
    expected = []
    for kind, power in (("mean", 1), ("sd", 2)):
        table = {
            name.removesuffix(f"_{kind}"): own.values**power for name, own in tables.items() if name.endswith(kind)
        }
        shift = table["covariate_effect"] @ z**power + table["reporting_offset"]
        shift += (table["dependence_effect"] * parents**power).sum(-1)
        expected.append(
            (table["stick_logit"] + table["weight_effect"] @ z**power, table["profile_logit"] + shift[:, None])
        )
    for (mean, square), (wanted, variance) in zip(
        (oracle.eta(q), oracle.beta(q)), zip(*expected, strict=True), strict=True
    ):
        assert_close(wanted, mean[death])
        assert_close(variance + wanted**2, square[death])
    assert [tuple(filter(None, own)) for own in effects.parent.values] == list(fit.layout.parents)
