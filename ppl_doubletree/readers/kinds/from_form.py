"""A codebook from an XLSForm."""

import re
from collections import Counter
from dataclasses import replace

from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.questions import CATEGORICAL, MULTIPLE, NO, ORDINAL, YES, YES_NO
from ppl_doubletree.data.reading import IGNORE, PERSONAL, TEXT, UNIT, Entry
from ppl_doubletree.readers.answers.levels import MOST_LEVELS, is_unknown, on_a_scale
from ppl_doubletree.readers.answers.numbers import days_in, unit_by_name
from ppl_doubletree.readers.answers.yes_no import LIKE_MISSING, MISSING_WORDS, WORDS, spelling
from ppl_doubletree.readers.formats.sources import FilePath
from ppl_doubletree.readers.formats.xlsform import Field, read_fields
from ppl_doubletree.readers.kinds import clues

_NUMBERS = ("integer", "decimal", "range", "int")
_SELECTS = ("select_one", "select_multiple")
_REFERENCE = re.compile(r"\$\{([^}]+)\}")


def form_codebook(path: FilePath) -> list[Entry]:
    """An entry for each field. One whose name repeats is named with its groups."""
    fields = read_fields(path)
    entries = {field: _entry(field) for field in fields}
    units = {field.name: entry for field, entry in entries.items() if entry.kind == UNIT}
    for field, entry in entries.items():
        if field.type in _NUMBERS and entry.kind == ORDINAL:
            entries[field] = replace(entry, unit=_unit_of(field, units))
    for field, entry in entries.items():
        if entry.kind == UNIT and all(other.unit != field.name for other in entries.values()):
            entries[field] = replace(entry, kind=CATEGORICAL)
    if age := _calculated_age(fields):
        entries[age] = Entry(age.name, ORDINAL, age.label)
    uses = Counter(fold(field.name) for field in fields)
    return [
        entry if uses[fold(field.name)] == 1 else replace(entry, column="-".join([*field.groups, field.name]))
        for field, entry in entries.items()
    ]


def _entry(field: Field) -> Entry:
    if field.type == "text" and clues.is_narrative(field.name, field.label):
        return Entry(field.name, TEXT, field.label, note="The form asks here for an account of the death.")
    if left_out := _left_out(field):
        return Entry(field.name, left_out[0], field.label, note=left_out[1])
    if field.type in _SELECTS:
        return _select(field)
    return Entry(field.name, ORDINAL, field.label, missing=_allowed_codes(field))


def _left_out(field: Field) -> tuple[str, str] | None:
    """The kind of a field that is no answer about the illness, and the reason."""
    about = field.name, field.label
    if field.type == "text":
        private = (clues.is_personal(*about) or clues.is_place(*about)) and not clues.is_remarks(*about)
        return (PERSONAL, "names, addresses or identifiers") if private else (IGNORE, "free text")
    if field.type == "calculate":
        return IGNORE, "calculations, which repeat other answers"
    if field.type not in (*_NUMBERS, *_SELECTS):
        return IGNORE, "notes, dates, places or fields of the device"
    if field.type in _SELECTS and _as_yes_no(field):
        return None
    # A question may well speak of a name, as in "What was the name of the disease?", and offer choices.
    if clues.is_personal(field.name) or (clues.is_personal(field.label) and not field.label.endswith("?")):
        return PERSONAL, "names, addresses or identifiers"
    if clues.is_place(field.name) or len(field.choices) > MOST_LEVELS or (field.type in _SELECTS and not field.choices):
        return IGNORE, "places, or other long lists"
    if (
        field.type in _NUMBERS
        and clues.is_about_the_record(*about)
        and not (clues.is_duration(*about) or clues.is_age(*about))
    ):
        return IGNORE, "notes, dates, places or fields of the device"
    if clues.is_cause(field.name) or "cause of death" in fold(field.label):
        return IGNORE, "causes of death"
    return None


def _real_choices(field: Field) -> list[tuple[str, ...]]:
    return [choice for choice in field.choices if not any(map(is_unknown, choice))]


def _as_yes_no(field: Field) -> list[tuple[str, str]]:
    """The choices as yes and no, if they are those. A label outranks its code, and a bare number says nothing."""
    found = []
    for code, *labels in _real_choices(field):
        meanings = (WORDS.get(spelling(text)) for text in (*labels, code) if len(text) > 1 and not text[0].isdigit())
        if (meaning := next((each for each in meanings if each in (YES, NO)), None)) is None:
            return []
        found += [(text, "yes" if meaning == YES else "no") for text in dict.fromkeys(map(spelling, (code, labels[0])))]
    return found if field.type == "select_one" else []


def _select(field: Field) -> Entry:
    real = _real_choices(field)
    choices = tuple({code: label for code, label, *_ in real}.items())
    unknown = [text for choice in field.choices if choice not in real for text in choice[:2]]
    entry = Entry(field.name, CATEGORICAL, field.label, choices)
    entry = replace(
        entry, missing=tuple(dict.fromkeys(text for text in unknown if spelling(text) not in MISSING_WORDS))
    )
    if field.type == "select_multiple":
        return replace(entry, kind=MULTIPLE)
    if len(real) < 2:
        return Entry(field.name, IGNORE, field.label, note="a single choice, which tells no deaths apart")
    if answers := _as_yes_no(field):
        usual = {"yes": YES, "no": NO}
        return replace(entry, kind=YES_NO, choices=tuple(c for c in answers if WORDS.get(c[0]) != usual[c[1]]))
    if all(days_in(code) or days_in(label) for code, label in choices):
        return replace(entry, kind=UNIT)
    ordered = on_a_scale([label for _, label in choices]) or on_a_scale([code for code, _ in choices])
    return replace(entry, kind=ORDINAL) if ordered else entry


def _allowed_codes(field: Field) -> tuple[str, ...]:
    """The codes that a constraint allows beside its range, as in `(. >= 0 and . <= 30) or . = 99`."""
    codes = [code for code in re.findall(r"\.\s*=\s*'?(-?\d+)", field.constraint) if LIKE_MISSING.fullmatch(code)]
    if clues.is_age_in_years(field.name, field.label):
        highest = max(map(float, re.findall(r"\.\s*<=?\s*(\d+)", field.constraint)), default=0)
        return tuple(code for code in codes if not 0 <= float(code) <= highest)
    return tuple(codes)


def _unit_of(field: Field, units: dict[str, Entry]) -> str:
    """The unit on which a number's skip logic rests, or else the one named after it, unless its label fixes one."""
    named = [name for name in _REFERENCE.findall(field.relevant) if name in units]
    if named:
        return named[-1]
    unit = unit_by_name(field.name, units)
    in_label = set(map(days_in, re.findall(r"\w+", field.label))) - {None}
    return "" if len(in_label) == 1 else unit


def _calculated_age(fields: list[Field]) -> Field | None:
    """The age in years that the form works out from dates. No other answer holds it."""
    numbers = {field.name for field in fields if field.type in _NUMBERS}
    for field in fields:
        asked = numbers.intersection(_REFERENCE.findall(field.calculation))
        if field.type == "calculate" and not asked and re.fullmatch(r"age_?(in_?)?(years?)?", fold(field.name)):
            return field
    return None
