from dataclasses import replace
from xml.etree import ElementTree

from ppl_doubletree.results.display import KEPT_CSMF, as_text, percent
from tests.report import small_fits


def test_text_lists_the_targets_causes_in_order_with_intervals():
    fit = small_fits.usual()
    table = fit.csmf(0.8).query("domain == @small_fits.TARGET").sort_values("mean", ascending=False)
    lines = [" ".join(line.split()) for line in as_text(fit, 0.8).splitlines()]
    first = lines.index(f"Leading causes in {small_fits.TARGET} (80 unlabelled deaths), with 80% intervals:") + 1
    assert lines[first : first + 4] == [
        f"{r.cause} {r.mean:.1%} ({r.lower:.1%} to {r.upper:.1%})" for r in table.itertuples()
    ]
    assert "@North" not in repr(fit)


def test_a_fit_without_targets_shows_its_labelled_domains():
    assert "Leading causes in here (240 labelled deaths)" in repr(small_fits.bare())


def test_warnings_show_and_cannot_steer_the_terminal():
    fit = replace(small_fits.usual(), warnings=("Take \x1b[2Jcare",))
    assert repr(fit).endswith("Warning: Take  [2Jcare")
    assert "Warning" not in as_text(fit, warnings=False)


def test_names_stay_text_in_a_notebook():
    root = ElementTree.fromstring(replace(small_fits.usual(), warnings=("<b>care",))._repr_html_())
    assert {row[0].text for row in root.find("table/tbody")} == set(small_fits.CAUSES)
    assert "<b>care" in "".join(root.itertext())


def test_saved_fractions_are_not_passed_off_as_those_of_new_deaths():
    fit, deaths = small_fits.usual(), small_fits.deaths()
    new = deaths.take(deaths.domains == small_fits.TARGET)
    assert KEPT_CSMF in " ".join(repr(fit.predict(new, keep_csmf=True)).split())
    assert KEPT_CSMF not in " ".join(repr(fit.predict(new)).split())


def test_rounding_never_claims_certainty():
    assert [percent(p) for p in (0, 1e-5, 0.1234, 0.99999, 1)] == ["0.0%", "<0.1%", "12.3%", ">99.9%", "100.0%"]
