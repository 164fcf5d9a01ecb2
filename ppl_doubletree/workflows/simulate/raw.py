"""The demo's deaths as a form's raw export, with the invented XLSForm that it would have come from.

The form has the traits of the WHO's questionnaire that make an export hard to read: deep groups, skip logic, codes for
"don't know" among numbers, units in columns of their own, calculations, names, and fields of the device.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from ppl_doubletree.data.deaths import MISSING, YES, Deaths
from ppl_doubletree.errors import InputError

Texts = Shaped[np.ndarray, "death"]
_UNKNOWN = {"dk": "Doesn't know", "ref": "Refused to answer"}
_UNKNOWN_IN_CAPITALS = {"DK": "Doesn't know", "Ref": "Refused to answer"}
_LISTS = {
    "yes_no": {"yes": "Yes", "no": "No"} | _UNKNOWN,
    "confirm": {"yes": "Yes"},
    "sex": {"female": "Female", "male": "Male"},
    "place": {"home": "Home", "hospital": "Hospital", "on_route": "On the way to care"} | _UNKNOWN_IN_CAPITALS,
    "severity": {"mild": "Mild", "moderate": "Moderate", "severe": "Severe"} | _UNKNOWN_IN_CAPITALS,
    "units": {"days": "Days", "months": "Months"} | _UNKNOWN_IN_CAPITALS,
    "care": {"drip": "Drip", "oxygen": "Oxygen", "pills": "Pills", "surgery": "Surgery", "none": "None"} | _UNKNOWN,
}
# For each cause: the usual age, the usual days of illness, the commonest place of death and the commonest care.
_COURSES = {
    "Malaria": (25, 5, "hospital", "drip"),
    "Pneumonia": (55, 9, "hospital", "oxygen"),
    "Tuberculosis": (42, 120, "home", "pills"),
    "Cancer": (62, 180, "home", "surgery"),
    "Heart disease": (68, 20, "home", "pills"),
    "Stroke": (74, 4, "hospital", "drip"),
    "Fall": (70, 3, "home", "surgery"),
    "Road traffic": (30, 1, "on_route", "oxygen"),
}
_FOLLOWED_UP = ("fever", "cough", "breathless", "headache", "belly_pain")
_GIVEN_NAMES = [
    "Abelo",
    "Brisa",
    "Corvin",
    "Dalmi",
    "Eskar",
    "Fenna",
    "Gorlan",
    "Hesti",
    "Ivorn",
    "Jessa",
    "Kolm",
    "Lunet",
]
_FAMILY_NAMES = ["Madeupson", "Fictor", "Nobodi", "Pretendo", "Sampel", "Testwick", "Inventa", "Mockley"]


class RawExport(NamedTuple):
    """A table of text, as ODK Central exports it, and the sheets of its form."""

    export: pd.DataFrame
    sheets: dict[str, pd.DataFrame]

    def write_form(self, path: str | PathLike[str]) -> None:
        try:
            with pd.ExcelWriter(path, engine="openpyxl") as book:
                for name, sheet in self.sheets.items():
                    sheet.to_excel(book, sheet_name=name, index=False)
        except ImportError:
            raise InputError(
                'A form needs the excel extra. In your clone of ppl-doubletree, run: pip install ".[excel]"'
            ) from None


class _Interviews:
    """Builds the form and its export together, a field at a time."""

    def __init__(self, deaths: Deaths, seed: int) -> None:
        self.rng, self.size = np.random.default_rng([seed, *b"raw"]), len(deaths)
        self.survey: list[dict[str, str]] = []
        self.columns: dict[str, Any] = {}
        self._groups: list[str] = []
        self._count = 20000

    @contextmanager
    def group(self, name: str) -> Iterator[None]:
        self.survey.append({"type": "begin group", "name": name})
        self._groups.append(name)
        yield
        self._groups.pop()
        self.survey.append({"type": "end group"})

    def ask(self, kind: str, label: str, values: Any, name: str = "", asked: Any = True, **logic: str) -> str:
        """Add a field, which is empty where it is not `asked`. Returns its name, which by default is a number."""
        self._count += 1
        name = name or f"Id{self._count}"
        self.survey.append({"type": kind, "name": name, "label::English (en)": label and f"({name}) {label}", **logic})
        self.columns["-".join([*self._groups, name])] = np.where(
            asked, np.broadcast_to(values, self.size).astype(str), ""
        )
        return name

    def pick(self, values: Sequence[Any]) -> np.ndarray:
        return self.rng.choice(values, self.size)

    def often(self, share: float | np.ndarray) -> Bool[np.ndarray, "death"]:
        return self.rng.random(self.size) < share

    def or_unknown(self, values: Any, codes: Sequence[Any] = ("DK", "DK", "Ref")) -> Texts:
        return np.where(self.often(0.04), self.pick(codes).astype(str), np.asarray(values).astype(str))


def invent_export(deaths: Deaths, target: str, seed: int = 0, sections: int = 1) -> RawExport:
    """An export of the demo's labelled deaths, in which the `target` has no causes.

    `sections` repeats the questions about the illness, to make a wider table.
    """
    form = _Interviews(deaths, seed)
    courses = pd.DataFrame([_COURSES[cause] for cause in deaths.causes], columns=["age", "days", "place", "care"])
    days = np.datetime64("2024-01-01") + form.rng.integers(366, size=form.size)
    form.columns["SubmissionDate"] = np.char.add(days.astype(str), "T17:30:00.000Z")
    form.ask("start", "", np.char.add(days.astype(str), "T09:00:00.000+02:00"), "start")
    form.ask("deviceid", "", np.char.add("collect:351", deaths.domains.codes.astype(str)), "deviceid")
    form.ask("text", "[Study number]", deaths.ids, "id")
    form.ask("text", "[Study site]", np.asarray(deaths.domains), "site")
    form.ask("select_one confirm", "[Confirm that the respondent gave consent]", "yes")
    with form.group("consented"):
        with form.group("deceased"):
            given = _ask_about_the_person(form, courses, days)
        with form.group("illhistory"):
            for section in range(sections):
                with form.group(f"signs{section + 1}"):
                    _ask_about_the_illness(form, deaths, courses)
        form.ask("text", "Please tell me in your own words what led to the death.", _narratives(form, deaths, given))
        form.ask("text", "[Remarks of the interviewer]", "A neighbour helped to translate", "comment", form.often(0.05))
    form.columns["meta-instanceID"] = [f"uuid:{form.rng.bytes(16).hex()}" for _ in range(form.size)]
    form.columns["cause"] = np.where(deaths.domains == target, "", np.asarray(deaths.causes))
    choices = [(name, *choice) for name, listed in _LISTS.items() for choice in listed.items()]
    sheets = {
        "survey": pd.DataFrame(form.survey),
        "choices": pd.DataFrame(choices, columns=["list_name", "name", "label::English (en)"]),
        "settings": pd.DataFrame([{"form_title": "An invented verbal autopsy", "form_id": "invented_va"}]),
    }
    return RawExport(pd.DataFrame(form.columns), sheets)


def _ask_about_the_person(form: _Interviews, courses: pd.DataFrame, days: np.ndarray) -> Texts:
    """Returns each given name."""
    given, family = form.pick(_GIVEN_NAMES), form.pick(_FAMILY_NAMES)
    form.ask("note", "I will now ask about the person who died.", "")
    form.ask("text", "What was the name of the deceased?", np.char.add(np.char.add(given, " "), family))
    houses = form.rng.integers(1, 400, form.size).astype(str)
    form.ask("text", "What was the address?", np.char.add(houses, np.char.add(" Nowhere Lane, ", family)))
    form.ask("integer", "[National identification number]", form.rng.integers(10**10, 10**11, form.size))
    form.ask("geopoint", "[Record the position]", [f"{x:.6f} {y:.6f} 0 5" for x, y in form.rng.random((form.size, 2))])
    form.ask("date", "When did (s)he die?", days - form.rng.integers(30, 300, form.size))
    form.ask("select_one sex", "What was the sex of the deceased?", form.pick(list(_LISTS["sex"])), "sex")
    age = np.clip(form.rng.normal(courses.age, 14), 12, 104).astype(int)
    form.ask(
        "integer", "[Age in years]", form.or_unknown(age, [999]), "age_adult", constraint="(.>11 and .<120) or .=999"
    )
    form.ask("calculate", "", 1, "isAdult", calculation="if(${age_adult} > 11, 1, 0)")
    place = np.where(form.often(0.5), courses.place, form.pick(list(_LISTS["place"])[:3]))
    form.ask("select_one place", "Where did (s)he die?", form.or_unknown(place))
    return given


def _ask_about_the_illness(form: _Interviews, deaths: Deaths, courses: pd.DataFrame) -> None:
    for symptom, answers in zip(deaths.symptoms, deaths.answers.T, strict=True):
        words, had = symptom.replace("_", " "), answers == YES
        said = np.where(answers == MISSING, form.pick(["dk", "dk", "ref"]), np.where(had, "yes", "no"))
        name = form.ask("select_one yes_no", f"Was this present: {words}?", said)
        if symptom in _FOLLOWED_UP:
            with form.group(f"after_{name}"):
                _follow_up(form, name, words, had, courses.days.to_numpy(float))
    cares = list(_LISTS["care"])[:4]
    chosen = [np.where(form.often(np.where(courses.care == care, 0.6, 0.2)), care, "") for care in cares]
    listed = [" ".join(filter(None, row)) or "none" for row in zip(*chosen, strict=True)]
    form.ask("select_multiple care", "What care did (s)he receive?", form.or_unknown(listed, ["dk"]))


def _follow_up(
    form: _Interviews, name: str, words: str, had: Bool[np.ndarray, "death"], usual_days: Float[np.ndarray, "death"]
) -> None:
    """The questions that only a yes leads to."""
    after_yes = f"selected(${{{name}}}, 'yes')"
    days = np.ceil(usual_days * form.rng.lognormal(0, 0.9, form.size)).clip(1, 1800).astype(int)
    with form.group("duration"):
        unit, units = f"{name.lower()}_unit", form.or_unknown(np.where(days > 30, "months", "days"))
        form.ask("select_one units", f"How long did this last: {words}?", units, unit, had, relevant=after_yes)
        numbers = {"days": form.or_unknown(days, [99, 99, 88]), "months": form.or_unknown(days // 30, [99, 99, 88])}
        for (word, number), letter, most in zip(numbers.items(), "ab", (30, 60), strict=True):
            logic = {"relevant": f"selected(${{{unit}}}, '{word}')", "constraint": f".<={most} or .=88 or .=99"}
            form.ask("integer", f"[Enter the {word}]", number, f"{name}_{letter}", had & (units == word), **logic)
        total = np.where(units == "months", numbers["months"].astype(int) * 30, numbers["days"].astype(int))
        formula = f"if(${{{unit}}} = 'months', ${{{name}_b}} * 30, ${{{name}_a}})"
        form.ask("calculate", "", total, f"{name}_c", had & np.isin(units, list(numbers)), calculation=formula)
    grade = np.digitize(form.rng.logistic(-np.log(usual_days / 10) / 2), [-1, 1])
    severity = form.or_unknown(np.array(list(_LISTS["severity"]))[grade])
    form.ask("select_one severity", f"How severe was this: {words}?", severity, asked=had, relevant=after_yes)
    until_death = form.or_unknown(np.where(form.often(0.6), "yes", "no"), ["dk"])
    form.ask("select_one yes_no", f"Did this go on until death: {words}?", until_death, asked=had, relevant=after_yes)


def _narratives(form: _Interviews, deaths: Deaths, given: Texts) -> list[str]:
    """Each names the person and some of the symptoms that the answers have."""
    words = np.array([symptom.replace("_", " ") for symptom in deaths.symptoms])
    told = (deaths.answers == YES) & (form.rng.random(deaths.answers.shape) < 0.5)
    return [
        f"The family said that {name} was unwell before the death. They spoke of {', '.join(words[row]) or 'little'}."
        for name, row in zip(given, told, strict=True)
    ]
