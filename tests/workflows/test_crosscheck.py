from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import ppl_doubletree as dt
from ppl_doubletree import combinations
from ppl_doubletree.model.marginal import count_parameters, size
from ppl_doubletree.workflows.crosscheck.lineup import line_up
from ppl_doubletree.workflows.crosscheck.reduction import MOST_COMBINATIONS, MOST_PARAMETERS, Case, reduced
from ppl_doubletree.workflows.crosscheck.verdicts import judge, results_by_chain, results_of
from tests.helpers import CAUSE_TREE, DOMAIN_TREE, assert_close, make_deaths, make_model


@pytest.fixture(scope="module")
def check():
    settings = {"chains": 1, "warmup": 10, "draws": 10, "steps": 10, "max_tree_depth": 3, "restarts": 1}
    with pytest.warns(dt.FitWarning, match="NUTS has not converged"):
        return dt.crosscheck(make_model("two-stage"), make_deaths(96, 5), guide="mean-field", **settings)


def test_the_methods_share_their_hyperparameters_and_the_cut_stands_apart(check):
    assert list(check.fits) == ["cavi", "svi mean-field", "nuts", "cavi two-stage", "gibbs two-stage", "ep two-stage"]
    assert [fit.options.cut for fit in check.fits.values()] == [False, False, False, True, True, True]
    assert check.reference == "nuts" and check.judged == ("cavi two-stage", "gibbs two-stage")
    assert set(check.verdicts().trusted) == {"cannot tell"}  # one short chain is no reference
    for name in ("svi mean-field", "nuts"):
        for variance in ("stick_variance", "profile_variance"):
            assert_close(check.fits[name].tables[variance], check.fits["cavi"].tables[variance])
    for words in ("without the cut", "has not converged", "R-hat", "max_csmf_difference"):
        assert words in str(check)


def test_the_table_holds_the_fits_own_figures(check):
    table = check.table.set_index(["method", "quantity"]).sort_index(kind="stable").value
    cavi, nuts = check.fits["cavi"], check.fits["nuts"]
    fast, raw, exact = (csmf.query("domain == 'd0'") for csmf in (cavi.csmf(), cavi.csmf(raw=True), nuts.csmf()))
    assert_close(table["cavi", "csmf_difference"], fast["mean"] - exact["mean"])
    assert_close(table["cavi", "sd_ratio"], fast.sd / exact.sd)
    assert_close(table["cavi", "raw_sd_ratio"], raw.sd / exact.sd)
    distance = (cavi.probabilities() - nuts.probabilities()).clip(lower=0).sum(axis=1)
    summary = check.summary().loc["cavi"]
    assert_close([summary.mean_total_variation, summary.max_total_variation], [distance.mean(), distance.max()])
    assert_close(summary.max_slab_difference, (cavi.slab_probabilities() - nuts.slab_probabilities()).abs().max().max())
    assert summary.seconds > 0


def test_the_figure_has_its_four_panels(check, tmp_path):
    figure = check.figure()
    figure.savefig(tmp_path / "check.png")
    assert [len(axes.lines) for axes in figure.axes] == [6, 8, 5, 6]


def test_a_small_problem_is_not_reduced():
    deaths = make_deaths()
    case = reduced(Case(DOMAIN_TREE, CAUSE_TREE, {}, deaths), "paper", 0)
    assert case.deaths is deaths and not case.notes and not case.chosen


def test_a_large_problem_is_reduced_and_each_step_is_stated():
    edges = [("r", "n1"), ("n1", "n2"), ("n2", "n3"), ("n3", "deep"), ("r", "second"), ("n2", "source")]
    causes = dt.Tree.star(f"c{number}" for number in range(9))
    informative = np.where(np.arange(80) % 2, np.random.default_rng(0).choice([0.1, 0.9], (9, 1, 80)), 0.5)
    truth = {"profile": informative, "csmf": np.arange(9, 0, -1) ** 2 / 285}
    sizes = {"deep": 500, "second": 100, "source": 2000}
    data = dt.simulate(
        domain_tree=dt.Tree.from_edges(edges), cause_tree=causes, n_deaths=sizes, symptoms=80, truth=truth
    )
    deaths = data.deaths.hide("deep").hide("second")
    chosen = {"n_classes": {"c0": 3, "c8": 1}, "csmf_prior": {"deep": {"c7": 2.0}}}
    case = reduced(Case(data.domain_tree, causes, chosen, deaths), "paper", 0)

    problem = case.model("paper").problem(case.deaths)
    assert size(problem.spec, problem.observations).combinations <= MOST_COMBINATIONS
    assert count_parameters(problem.spec) <= MOST_PARAMETERS
    assert problem.layout.causes == ("c0", "c1", "other causes")
    assert problem.spec.class_count.tolist() == [3, 2, 2]
    assert (case.deaths.labelled.sum(), (~case.deaths.labelled).sum()) == (1500, 400)
    original = deaths.to_frame().set_index("id").loc[case.deaths.ids]
    assert (original[list(case.deaths.symptoms)].to_numpy() == case.deaths.answers).all()
    assert ((original.cause == "c1") == (case.deaths.causes == "c1")).all()
    assert np.mean([int(name[1:]) % 2 == 0 for name in case.deaths.symptoms]) > 0.9
    words = (
        "those of deep",
        "'n1' are fixed",
        "other 7 are merged",
        "of 80 symptoms",
        "2,000 labelled",
        "500 unlabelled",
    )
    assert all(each in note for each, note in zip(words, case.notes, strict=True))
    with pytest.raises(dt.InputError, match="combinations"):
        dt.crosscheck(dt.DoubleTree(data.domain_tree, causes, preset="paper"), deaths, reduce=False, reference="nuts")


@pytest.mark.parametrize(
    ("size", "options", "how", "runs", "whole"),
    [
        (
            (100, 5),
            {},
            {},
            ["cavi", "svi mean-field", "svi full-rank", "nuts", "cavi robust", "cavi untuned", "gibbs two-stage"],
            True,
        ),
        ((100, 5), {"preset": "paper"}, {"thin": 2, "guide": "mean-field"}, ["cavi", "svi mean-field", "gibbs"], True),
        ((2400, 5), {}, {}, ["cavi", "gibbs", "cavi robust"], True),
        (
            (2400, 5),
            {"preset": "paper"},
            {"reduce": True, "guide": "low-rank"},
            ["cavi", "svi low-rank", "nuts"],
            False,
        ),
        (
            (2400, 5),
            {"preset": "paper"},
            {"reduce": False, "guide": "low-rank"},
            ["cavi", "svi low-rank", "nuts"],
            True,
        ),
        (
            (4000, 200),
            {"preset": "paper", "reporting_offsets": True},
            {},
            ["cavi", "gibbs"],
            True,
        ),
    ],
)
def test_the_reference_is_nuts_where_it_is_quick_and_gibbs_on_the_whole_data_otherwise(size, options, how, runs, whole):
    deaths, given = make_deaths(*size), {name: each for name, each in how.items() if name != "reduce"}
    found = line_up(dt.DoubleTree(DOMAIN_TREE, CAUSE_TREE, **options), deaths, how.get("reduce"), None, given)
    assert list(found.runs) == [*runs, "ep two-stage" if "gibbs two-stage" in runs else "ep"]
    assert (len(found.deaths) == len(deaths)) == whole


def test_a_large_problem_that_gibbs_refuses_is_reduced_for_nuts(monkeypatch):
    refusal = combinations.Refusal(("reporting_offsets",), (combinations.GIBBS,), "Not here.")
    monkeypatch.setattr(combinations, "REFUSALS", [refusal])
    found = line_up(make_model("paper", reporting_offsets=True), make_deaths(2400, 5), None, None, {})
    assert found.reference == "nuts" and len(found.deaths) < 2400 and "Gibbs cannot" in found.notes[0]


def test_causes_that_cannot_be_merged_for_nuts_go_to_gibbs():
    deaths = make_deaths(300, causes="abcdefgh")
    deaths = deaths.take((deaths.causes != "a") | (deaths.covariates.sex == "f").to_numpy())
    model = dt.DoubleTree(DOMAIN_TREE, preset="paper", rule_out=["a:sex=m"])
    assert line_up(model, deaths, None, None, {}).reference == "gibbs"
    with pytest.raises(dt.InputError, match="cannot be merged"):
        line_up(model, deaths, True, None, {})


@pytest.fixture(scope="module")
def by_gibbs():
    deaths = make_deaths(240, 8, classes=1)
    deaths = replace(deaths, notes=("<b>read</b>",), symptoms=deaths.symptoms[::-1])
    return dt.crosscheck(make_model("paper", n_classes=1), deaths, chains=8, warmup=30, draws=150, thin=1)


def test_a_good_fit_is_trusted_and_the_page_says_so(by_gibbs):
    verdicts, page = by_gibbs.verdicts(), by_gibbs.report("ppl-doubletree crosscheck")
    assert by_gibbs.reference == "gibbs" and list(by_gibbs.summary().index) == ["cavi", "gibbs", "ep"]
    assert len(verdicts) == 4 and {*verdicts.trusted, *verdicts.ep_trusted} == {
        "yes"
    }  # one class has no weights and no slabs
    assert page.count(">Yes<") == 4 and "&lt;b&gt;read" in page and "<b>read" not in page
    assert str(by_gibbs).count("Cause fractions: yes") == 2 and page.count("<strong>Yes.") == 4
    gibbs = by_gibbs.fits["gibbs"]
    chains = results_by_chain(gibbs, by_gibbs.deaths)
    for name, tolerance in (("csmf", 1e-5), ("profile", 1e-5), ("probability", 1e-4)):
        assert_close(
            np.mean([getattr(each, name) for each in chains], axis=0), getattr(results_of(gibbs), name), tolerance
        )


def test_a_verdict_stands_only_if_every_unconverged_chain_would_give_it(by_gibbs):
    cavi, gibbs, _ = by_gibbs.fits.values()
    move = xr.DataArray([0.05, -0.05, 0], dims="cause")

    def verdict(fit_moves, chain_moves, converged):
        fit = replace(cavi, tables=cavi.tables.assign(csmf_mean=cavi.tables.csmf_mean + fit_moves * move))
        draws = gibbs.groups["posterior"].isel(chain=[0, 1])
        draws = draws.assign(csmf=draws.csmf + xr.DataArray([0, chain_moves], dims="chain") * move)
        exact = replace(gibbs, groups=gibbs.groups | {"posterior": draws}, diagnostics={"converged": converged})
        return judge(fit, exact, by_gibbs.deaths).trusted[0]

    assert [verdict(1, 0, True), verdict(1, 0, False), verdict(0, 0, False)] == ["no", "no", "yes"]
    assert [verdict(1, 1, False), verdict(0, 1, False)] == ["cannot tell"] * 2
