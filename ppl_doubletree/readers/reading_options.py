"""What the user says about the columns and the codes of a table of deaths."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from ppl_doubletree.data.cells import as_text
from ppl_doubletree.data.deaths import MISSING, NO, YES, Values
from ppl_doubletree.data.matching import fold
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.yes_no import BLANK_READINGS, FLAGS, spelling
from ppl_doubletree.readers.patterns import is_pattern, matching

USUAL_NAMES = {"id": ("id",), "domain": ("domain", "site"), "cause": ("cause",)}


def as_list(values: Values) -> list[str]:
    """An option that was given one value or several."""
    if values is None:
        return []
    return list(map(as_text, [values] if isinstance(values, str) or not isinstance(values, Iterable) else values))


def names_file(scope: str, file: str) -> bool:
    """Whether the FILE of FILE=VALUE is this one, with its folder or without."""
    return fold(str(PurePath(scope))) in (fold(str(PurePath(file))), fold(PurePath(file).name))


@dataclass(frozen=True)
class ReadingOptions:
    """`named` maps "id", "domain" and "cause" to a column, where given.

    `codes` maps a scope, which is a column, a file or "" for all, to the meaning of each spelling given for it.
    """

    named: dict[str, str]
    covariates: list[str]
    ignore: list[str]
    symptoms: list[str]
    blank: list[str]
    codes: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def keys(self) -> set[str]:
        """The folded names that mark a header row."""
        return {*map(fold, self.named.values()), *(name for names in USUAL_NAMES.values() for name in names)}

    def codes_in_file(self, file: str) -> dict[str, int]:
        """The codes given for all files, and over them those given for this one."""
        for_file = [codes for scope, codes in self.codes.items() if scope and names_file(scope, file)]
        return {word: meaning for codes in [self.codes.get("", {}), *for_file] for word, meaning in codes.items()}

    def codes_in_column(self, name: str, symptom: bool = True) -> dict[str, int]:
        """The codes given for this column by its name or, if it is a symptom, by a pattern."""
        key, found = fold(name), dict[str, int]()
        for scope, codes in self.codes.items() if symptom else ():
            if is_pattern(scope) and matching(scope, [key]):
                found |= codes
        return found | self.codes.get(key, {})

    def entries(self, flag: str, header: Collection[str]) -> list[str]:
        """The names and patterns of --ignore or --symptoms. One with commas is a list, unless a column is so named."""
        present = set(map(fold, header))
        given = self.ignore if flag == "--ignore" else self.symptoms
        lists = [[entry] if fold(entry) in present else entry.split(",") for entry in given]
        return [name.strip() for names in lists for name in names if name.strip()]

    def columns_among(self, header: Collection[str]) -> list[tuple[str, str]]:
        """Each column or pattern that an option names, as (flag, column)."""
        return [
            *((f"--{role}-column", name) for role, name in self.named.items()),
            *(("--covariate", name) for name in self.covariates),
            *((flag, name) for flag in ("--ignore", "--symptoms") for name in self.entries(flag, header)),
        ]

    def left_out(self, header: Collection[str]) -> dict[str, str]:
        """The folded columns to leave out, each with the flag that says so.

        A pattern never takes the id, the domain, the cause or a covariate: `s*` does not mean `site`.
        """
        present = set(map(fold, header)) - {""}
        free = present - self.keys - set(map(fold, self.covariates))

        def chosen(flag: str) -> set[str]:
            entries = self.entries(flag, header)
            return {key for entry in entries for key in matching(entry, present if fold(entry) in present else free)}

        others = free - chosen("--symptoms") if self.symptoms else ()
        return dict.fromkeys(others, "--symptoms") | dict.fromkeys(chosen("--ignore"), "--ignore")

    def symptoms_in_another_case(self, header: Collection[str]) -> set[str]:
        """The columns that a pattern of --symptoms matches only in another letter case, as `s*` does SubmissionDate."""
        entries = self.entries("--symptoms", header)
        exact = {name for entry in entries for name in matching(entry, header, any_case=False)}
        named = set(map(fold, entries))
        return {name for name in header if name not in exact and fold(name) not in named} if exact else set()


def make_options(given: Mapping[str, Any]) -> ReadingOptions:
    """Gather the reading options among the arguments of `read_deaths`, each as a list of text."""
    named = {role: str(given[f"{role}_column"]) for role in USUAL_NAMES if given[f"{role}_column"] is not None}
    lists: dict[str, Any] = {name: as_list(given[name]) for name in ("covariates", "ignore", "symptoms", "blank")}
    options = ReadingOptions(named, **lists)
    for entry in options.blank:
        if fold(entry.rpartition("=")[2]) not in BLANK_READINGS:
            raise InputError(f"--blank takes no, missing, FILE=no or FILE=missing, not {entry!r}.")
    for meaning, name in ((YES, "yes"), (NO, "no"), (MISSING, "missing_values")):
        for entry in as_list(given[name]):
            scope, _, values = entry.rpartition("=")
            words = {spelling(value) for value in (values, *values.split(","))} - {""}
            if not words and meaning != MISSING:
                raise InputError(f"{FLAGS[meaning]} needs a value. What an empty cell means is set by --blank.")
            codes = options.codes.setdefault(fold(scope), {})
            for word in words:
                if codes.setdefault(word, meaning) != meaning:
                    raise InputError(
                        f"{word!r} is given to both {FLAGS[codes[word]]} and {FLAGS[meaning]}. Choose one."
                    )
    return options
