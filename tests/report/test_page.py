import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppl_doubletree as dt
from ppl_doubletree.report import page, trust
from ppl_doubletree.report.embed import Picture
from tests.helpers import quiet_fit
from tests.report import small_fits
from tests.report.small_fits import CAUSES, TARGET


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href") and not value.startswith("#")]

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        """The words in each figure."""
        files = [
            base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True) for link in self.links
        ]
        return [list(ElementTree.fromstring(file).itertext()) for file in files]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "picture", lambda caption, *_, **__: Picture("", caption, "", 1, 1))


def test_the_page_is_whole_offline_and_in_order():
    fit = replace(small_fits.usual(), warnings=("<script>care",), notes=("<script>note \udcff",))
    html = page.fit_report(fit, command="fit '<script>.csv'", title="<script>title", level=0.8)
    seen, first = Page(html.encode().decode()), fit.csmf(0.8).query("domain == @TARGET").nlargest(1, "mean").iloc[0]
    assert not seen.tags & {"script", "link"}
    answer = f"{first.cause}: {first['mean']:.1%} of deaths. Its 80% interval is {first.lower:.1%} to {first.upper:.1%}"
    order = [
        "<script>title",
        "<script>care",
        answer,
        "By group",
        "Figures",
        "<script>note",
        "<script>.csv",
        "max_sweeps",
    ]
    places = [seen.text.index(words) for words in order]
    assert places == sorted(places)
    assert len(seen.pictures()) == 8
    assert set(CAUSES) <= set(seen.pictures()[0])
    assert "Simulated" not in seen.text


def test_the_same_fit_gives_the_same_page_with_only_the_figures_that_apply():
    html = page.fit_report(small_fits.bare())
    assert html == page.fit_report(small_fits.bare())
    assert len(Page(html).pictures()) == 4
    assert "sampling error alone" in html


def test_simulated_deaths_are_announced_first(no_figures):
    html = page.fit_report(replace(small_fits.usual(), notes=dt.simulate(n_deaths=5).deaths.notes))
    assert html.index("Simulated data.") < html.index("<h1>")


@pytest.mark.parametrize(
    ("held_out", "said", "unsaid"),
    [
        (None, "assume that the model is right, and miss the error", "optimistic"),
        ("domains", "intervals include the error", "miss the error"),
        ("folds", "miss the error of moving between sites", "intervals include"),
    ],
)
def test_the_intervals_claim_only_what_was_measured(no_figures, held_out, said, unsaid):
    seen = {"held_out": held_out, "folds": 5, "csmf_accuracy": 0.71, "top1": 0.4, "log_loss": 2.2}
    fit = replace(small_fits.usual(), diagnostics={"calibration": seen} if held_out else {})
    text = Page(page.fit_report(replace(fit, options=replace(fit.options, transfer_error=True)))).text
    assert "intervals include" not in Page(page.fit_report(fit)).text
    assert said in text
    assert unsaid not in text
    assert ("CSMF accuracy was 0.71" in text and "slightly optimistic" in text) == bool(held_out)


def test_a_held_out_domain_shows_its_truth_and_scores(no_figures):
    truth = pd.DataFrame([[0.123, 0.877]], [TARGET], CAUSES[:2])
    scores = small_fits.evaluation().scores.head(1).assign(csmf_accuracy=0.42, coverage=0.5)
    text = Page(page.fit_report(small_fits.usual(), truth=truth, scores=scores)).text
    for words in ("12.3%", "87.7%", "CSMF accuracy of 0.42", "50.0% of cases, so they are too narrow"):
        assert words in text


def test_strata_and_domains_past_the_first_few_are_listed(no_figures, monkeypatch):
    assert "leading cause in each stratum" in page.fit_report(small_fits.uneven())
    monkeypatch.setattr(page, "_DOMAINS_IN_FULL", 1)
    fit = small_fits.usual()
    fit = replace(fit, tables=fit.tables.assign(unlabelled_count=fit.tables.unlabelled_count + 1))
    assert "@North" in Page(page.fit_report(fit)).text.partition("Smaller domains")[2].partition("How far")[0]


def test_the_evaluation_page_gives_the_scores():
    evaluation = small_fits.evaluation()
    seen = Page(page.evaluation_report(evaluation, command="evaluate deaths.csv"))
    mean = evaluation.summary().loc["two-stage"]
    for words in (f"CSMF accuracy of {mean.csmf_accuracy:.2f}", f"right for {mean.top1:.1%}", "evaluate deaths.csv"):
        assert words in seen.text
    assert len(seen.pictures()) == 3
    assert "script" not in seen.tags


def test_a_winning_baseline_is_named(no_figures):
    evaluation = small_fits.evaluation()
    scores = evaluation.scores.assign(csmf_accuracy=0.7, top1=0.4, top3=0.6, ccc=0.3, log_loss=2.0)
    assert "No baseline does better" in page.evaluation_report(replace(evaluation, scores=scores))
    alone = replace(evaluation, scores=scores[scores.method == "two-stage"])
    assert "No baseline was run" in page.evaluation_report(alone)
    scores.loc[scores.method == "logistic", ["log_loss", "top1"]] = 1.5, 0.1
    evaluation = replace(evaluation, scores=scores)
    assert trust.baseline_wins(evaluation) == [
        "A baseline beats two-stage on 1 score. Log loss: logistic 1.500, against 2.000."
    ]
    assert "A baseline beats" in page.evaluation_report(evaluation)


def test_the_words_for_each_cause_are_text_and_no_rare_one_is_shown(no_figures):
    found = [{"word": "<b>bite", "weight": 2.0, "deaths": 10}, {"word": "Zacharias", "weight": 1.0, "deaths": 9}]
    narrative = {"deaths": 50, "vocabulary": 2, "weight": 0.5, "words": {CAUSES[0]: found, CAUSES[1]: []}}
    fit = small_fits.usual()
    seen = Page(page.fit_report(replace(fit, diagnostics=fit.diagnostics | {"narrative": narrative})))
    assert "<b>bite" in seen.text and "b" not in seen.tags and "Zacharias" not in seen.text
    assert "Words that speak" not in page.fit_report(fit)


def test_new_sites_are_shown_with_their_uncertainty(no_figures):
    steps = np.linspace(0, 1, 101)[None]
    draws = {
        "rate": (("chain", "draw"), steps),
        "lift": (("chain", "draw", "a", "b"), steps[..., None, None] + np.arange(50).reshape(2, 25)),
    }
    fit = small_fits.usual()
    assert fit.new_sites().empty and "changed model adds" not in page.fit_report(fit)
    groups = fit.groups | {"new_sites": xr.Dataset(draws, {"a": ["x", "y"]})}
    fit = replace(fit, groups=groups, diagnostics=fit.diagnostics | {"new_sites": ["rate", "lift"]})
    row = fit.new_sites(0.8).set_index(["site", "entry"]).loc["lift", "y, 2"]
    assert row.tolist() == pytest.approx([27.5, steps.std(), 27.1, 27.9])
    text = Page(page.fit_report(fit)).text
    assert "0.025 to 0.975" in text and "lift: the first 40 of 50 entries" in text


def test_the_page_says_how_ep_settled_and_what_the_reference_leaves_out(no_figures):
    deaths, model = small_fits.deaths().hide(TARGET), dt.DoubleTree(preset="paper", n_classes=1)
    by_ep, by_reference = (quiet_fit(model, deaths, method=method, restarts=1) for method in ("ep", "reference"))
    score = f"log density is {float(by_ep.groups['leave_one_out'].log_density.sum()):,.1f}"
    text = Page(page.fit_report(by_ep)).text
    assert "It settled in" in text and score in text and "too narrow" not in text
    assert score in repr(by_ep)
    unsettled = replace(by_ep, diagnostics=by_ep.diagnostics | {"converged": False})
    assert "It had not settled" in page.fit_report(unsettled)
    assert "leave-one-out" not in page.fit_report(by_ep.predict(deaths.take(~deaths.labelled)))
    text = Page(page.fit_report(by_reference)).text
    assert "Algorithm 1" in text and "too narrow" in text
