"""What the user says about the columns and the codes of a table of deaths."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from ppl_doubletree.data.cells import CellTable, as_text
from ppl_doubletree.data.deaths import MISSING, NO, YES, Values
from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.reading import RESPONSES, TEXT, Entry, ReadingRecord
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
    `kinds` has the entries of --categorical, --ordinal, --multiple and --text, and `codebook` is keyed by folded name.
    If new deaths are read like a fit's, `fitted` is how those were read, `fitted_columns` has the folded names of
    their questions, and `given` holds the options before the fit's were added.
    """

    named: dict[str, str]
    covariates: list[str]
    ignore: list[str]
    symptoms: list[str]
    blank: list[str]
    codes: dict[str, dict[str, int]] = field(default_factory=dict)
    encoding: str | None = None
    kinds: dict[str, list[str]] = field(default_factory=dict)
    codebook: dict[str, Entry] = field(default_factory=dict)
    form: str = ""
    infer: bool = False
    fitted: ReadingRecord | None = None
    fitted_columns: frozenset[str] = frozenset()
    given: ReadingOptions | None = None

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
        """The names and patterns of --ignore or --symptoms."""
        return _split(self.ignore if flag == "--ignore" else self.symptoms, header)

    def kind_entries(self, header: Collection[str]) -> list[tuple[str, str, tuple[str, ...]]]:
        """Each entry of a kind's flag: the kind, a name or a pattern, and any levels or cut points after its "="."""
        present, found = set(map(fold, header)), []
        for kind, entries in self.kinds.items():
            for entry in entries:
                names, _, listed = (entry, "", "") if fold(entry) in present else entry.partition("=")
                values = (value.replace("\\,", ",").strip() for value in re.split(r"(?<!\\),", listed))
                levels = tuple(filter(None, values))
                found += [(kind, name, levels) for name in _split([names], header)]
        return found

    def columns_among(self, header: Collection[str]) -> list[tuple[str, str]]:
        """Each column or pattern that the user's options name, as (flag, column)."""
        if self.given:
            return self.given.columns_among(header)
        return [
            *((f"--{role}-column", name) for role, name in self.named.items()),
            *(("--covariate", name) for name in self.covariates),
            *((flag, name) for flag in ("--ignore", "--symptoms") for name in self.entries(flag, header)),
            *((f"--{kind}", name) for kind, name, _ in self.kind_entries(header)),
        ]

    def matched(self, entry: str, table: CellTable) -> set[str]:
        """The folded columns that a name or a pattern means, with their groups or without.

        A pattern never takes the id, the domain, the cause or a covariate: `s*` does not mean `site`.
        """
        names = table.names
        if fold(entry) in names:
            return {names[fold(entry)]}
        return {names[name] for name in matching(entry, names)} - self.keys - set(map(fold, self.covariates))

    def columns_meant(self, flag: str, table: CellTable, exactly: bool = False) -> set[str]:
        """The folded columns of --ignore or --symptoms; if `exactly`, only those that it gives by name."""
        names = table.names
        entries = [entry for entry in self.entries(flag, names) if not exactly or fold(entry) in names]
        return {key for entry in entries for key in self.matched(entry, table)}

    def names_exactly(self, key: str, table: CellTable) -> bool:
        """Whether a kind's flag gives a column by its name."""
        names = table.names
        return any(names.get(fold(name)) == key for _, name, _ in self.kind_entries(names))

    def left_out(self, table: CellTable) -> dict[str, str]:
        """The folded columns to leave out, each with the flag that says so."""
        names = table.names
        kinds = {key for _, entry, _ in self.kind_entries(names) for key in self.matched(entry, table)}
        wanted = kinds | self.columns_meant("--symptoms", table) | set(map(fold, self.covariates))
        others = set(names.values()) - self.keys - wanted if self.symptoms else ()
        # The fit may have left out the column site for the sake of another, which these deaths lack.
        needed = {name for role, named in self.named.items() for name in USUAL_NAMES[role] if fold(named) not in names}
        before = set(map(fold, self.fitted.ignored if self.fitted else ())) - set(map(fold, self.named.values()))
        ignored = self.columns_meant("--ignore", table) | ((before & names.keys()) - wanted - needed)
        return dict.fromkeys(others, "--symptoms") | dict.fromkeys(ignored, "--ignore")

    def symptoms_in_another_case(self, header: Collection[str]) -> set[str]:
        """The columns that a pattern of --symptoms matches only in another letter case, as `s*` does SubmissionDate."""
        entries = self.entries("--symptoms", header)
        exact = {name for entry in entries for name in matching(entry, header, any_case=False)}
        named = set(map(fold, entries))
        return {name for name in header if name not in exact and fold(name) not in named} if exact else set()


def _split(given: Collection[str], header: Collection[str]) -> list[str]:
    """Names and patterns. An entry with commas is a list, unless a column is so named."""
    present = set(map(fold, header)) if any("," in entry for entry in given) else set()
    lists = [[entry] if fold(entry) in present else entry.split(",") for entry in given]
    return [name.strip() for names in lists for name in names if name.strip()]


def _kind_entries(given: Any) -> list[str]:
    """A kind's argument as its flag would have it: {"days": [3, 7]} is "days=3,7"."""
    if not isinstance(given, Mapping):
        return as_list(given)
    listed = {name: [value.replace(",", "\\,") for value in as_list(values)] for name, values in given.items()}
    return [f"{name}={','.join(values)}" if values else str(name) for name, values in listed.items()]


def make_options(given: Mapping[str, Any]) -> ReadingOptions:
    """Gather the reading options among the arguments of `read_deaths`, each as a list of text."""
    named = {role: str(given[f"{role}_column"]) for role in USUAL_NAMES if given[f"{role}_column"] is not None}
    lists: dict[str, Any] = {name: as_list(given[name]) for name in ("covariates", "ignore", "symptoms", "blank")}
    if given["kinds"] not in (None, "auto"):
        raise InputError(f"--kinds takes auto, not {given['kinds']!r}. For a table of kinds, give --codebook.")
    kinds = {kind: _kind_entries(given[kind]) for kind in (*RESPONSES, TEXT)}
    options = ReadingOptions(named, **lists, encoding=given.get("encoding"), kinds=kinds, infer=bool(given["kinds"]))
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
