"""The manual's figures are those of validation/results, and its code runs."""

import pandas as pd
import pytest

from docsite import CHECKOUT, PAGES, blocks, figures

# These pages' Python is run by tests that also check what it prints.
RUN_BY = {
    "extending.md": "tests/test_extending.py",
    "reference.md": "tests/reference/test_page.py",
    "stepping.md": "tests/cavi/test_stepping.py",
}
NAMES = {"row": figures.row, "scores": pd.DataFrame({"method": ["a", "b"], "top": [0.451, None], "n": [1200, 7]})}


def test_every_figure_is_up_to_date():
    stale = [page.name for page in PAGES if figures.filled(text := page.read_text("utf-8"), page.name) != text]
    assert not stale, "Run `make figures`, and read the sentences around what it changes."


@pytest.mark.parametrize("old", ["?", "3", "-1,200.5", "99.9%", "2e-05"])
def test_a_figure_replaces_the_number_before_it(old):
    formula = '<!--{row(scores, "a").top:.1%}-->'
    assert figures.filled(f"In 2020 ({old}{formula}).", "page", NAMES) == f"In 2020 (45.1%{formula})."


@pytest.mark.parametrize("old", ["", "\n\n| Old |\n|---|\n| 1 |"])
def test_a_table_replaces_the_one_after_it(old):
    formula = "<!-- table: scores\nMethod | {method}\nTop | {top:.2f}\nDeaths | {n:,}\na -> Ours\n-->"
    table = "| Method | Top | Deaths |\n|---|---|---|\n| Ours | 0.45 | 1,200 |\n| b |  | 7 |"
    assert figures.filled(f"{formula}{old}\n\nNext.", "page", NAMES) == f"{formula}\n\n{table}\n\nNext."


@pytest.mark.parametrize(
    "text",
    [
        "?<!--{row(scores).top}-->",
        '?<!--{row(scores, "c").top}-->',
        '?<!--{row(scores, "b").top:.2f}-->',
        "many<!--{len(scores)}-->",
        "<!-- table: scores[scores.n < 0]\nN | {n}\n-->",
    ],
)
def test_a_formula_with_no_one_value_is_an_error(text):
    with pytest.raises(ValueError, match="page, line 2"):
        figures.filled(f"\n{text}", "page", NAMES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_code_runs(page):
    if page.name in RUN_BY:
        assert page.name in (CHECKOUT / RUN_BY[page.name]).read_text("utf-8")
    blocks.run(page, skip="python" if page.name in RUN_BY else None)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```\nx\n```", "mark this block"),
        ("```python\ndt.no_such_name\n```", "no_such_name"),
        ("```sh\nppl-doubletree fit deaths.csv --no-such-flag\n```", "no-such-flag"),
        ("<!-- not run: needs a GPU -->\n```sh\nexit 3\n```\n```sh\nexit 4\n```", "status 4"),
    ],
)
def test_a_bad_block_fails(text, error, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(Exception, match=error):
        blocks.run(tmp_path / "page.md")
