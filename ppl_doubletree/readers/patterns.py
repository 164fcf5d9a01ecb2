"""Patterns of column names: `*` is any text and `?` any one character. Brackets, which forms use, are themselves."""

import re
from collections.abc import Collection, Iterable, Sequence

from ppl_doubletree.data.matching import fold

# What a list or a shell would take for something else, even in double quotes.
_UNSAFE = re.compile(r'[,"$`!\\%]')


def is_pattern(entry: str) -> bool:
    """Whether an entry of --ignore or --symptoms has a wildcard."""
    return "*" in entry or "?" in entry


def matching(entry: str, names: Collection[str], any_case: bool = True) -> set[str]:
    """The `names` that an entry means: the one that it spells, or else those that it matches. Give them folded."""
    entry = fold(entry) if any_case else entry
    if entry in names or not is_pattern(entry):
        return {entry} & set(names)
    parts = [re.escape(part).replace(r"\?", ".") for part in entry.split("*")]
    # Each part between stars is taken where it first fits, so that no pattern takes long.
    middle = "".join(f"(?>.*?{part})" for part in parts[1:-1])
    pattern = re.compile(parts[0] + middle + (f".*{parts[-1]}" if len(parts) > 1 else ""))
    return set(filter(pattern.fullmatch, names))


def covering(wanted: Sequence[str], others: Iterable[str]) -> list[str]:
    """Few entries that mean all the `wanted` columns and none of the `others`."""
    left, barred = dict(zip(map(fold, wanted), wanted, strict=True)), set(map(fold, others))
    entries = []
    while left:
        name = _UNSAFE.sub("?", next(iter(left.values())))
        ends = [word.end() for word in re.finditer(r"[^\W\d_]+[\W_]*", name)]
        starts = [word.start() for word in re.finditer(r"[\W_][^\W_]", name)]
        stems = [*(f"{name[:end]}*" for end in ends), *(f"*{name[start:]}" for start in starts)]
        safe = [stem for stem in stems if not matching(stem, barred) and len(matching(stem, left)) > 1]
        entries.append(max(safe, key=lambda stem: len(matching(stem, left)), default=name))
        for key in {next(iter(left))} | matching(entries[-1], left):
            del left[key]
    return entries


def flag_with(flag: str, values: Iterable[str]) -> str:
    """A flag with a list of values, as it is typed in a shell."""
    text = ",".join(values)
    typed = text if re.fullmatch(r"[\w,.=-]+", text) else f'"{text}"'
    return f"{flag}{'=' if text.startswith('-') else ' '}{typed}"
