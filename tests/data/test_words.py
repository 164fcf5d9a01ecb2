import pytest

from ppl_doubletree.data.words import common_words, uses, words_in


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Fever, FEVER; then cough_up.", {"fever", "then", "cough", "up"}),
        ("उसे तेज़ बुखार था।", {"उसे", "तेज़", "बुखार", "था"}),
        ("حُمّى، وسعال", {"حُمّى", "وسعال"}),
        ("fie\u0300vre ﬁèvre", {"fièvre"}),
        ("他发高烧，HIV阳性", {"他发", "发高", "高烧", "hiv", "阳性"}),  # noqa: RUF001
        ("มีไข้สูง", {"มีไข", "ีไข้", "ไข้ส", "ข้สู", "้สูง"}),
        ("mail a.b@example.org or https://example.org/x?y", {"mail", "or"}),
        ("", set()),
    ],
)
def test_words_are_found_in_any_script(text, words):
    assert words_in(text) == words


def test_a_word_needs_ten_deaths_however_often_one_uses_it():
    assert common_words(["often often rare rare"] * 9 + ["often"]) == ["often"]


def test_names_and_identifiers_are_left_out():
    text = "Juma said that they took Asha to Dr. Rao with card k17 in moshi for an HIV test. That was all."
    found = set(common_words([text] * 10, private={"moshi"}))
    assert words_in(text) - found == {"juma", "asha", "dr", "rao", "k17", "moshi"}


@pytest.mark.parametrize("text", ["Snake bite.", "He Was Bitten By A Snake", "BITTEN BY A SNAKE"])
def test_a_phrases_first_capital_or_one_on_every_word_marks_no_name(text):
    assert "snake" in common_words([text] * 10)


def test_a_word_that_is_mostly_in_small_letters_is_no_name():
    assert "cancer" in common_words(["he was told that he had Cancer"] * 4 + ["he had cancer"] * 6)


def test_where_every_noun_has_a_capital_none_marks_a_name():
    assert "fieber" in common_words(["Er hatte hohes Fieber und Husten"] * 10)


def test_a_narrative_uses_a_word_once():
    assert uses(["B b x", "", "a, b"], ["a", "b"]).toarray().tolist() == [[0, 1], [0, 0], [1, 1]]
