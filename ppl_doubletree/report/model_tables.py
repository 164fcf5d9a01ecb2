"""The tables of a fit's page that only some models have: the narratives' words, and a changed model's sites."""

from typing import NamedTuple

from ppl_doubletree.data.matching import counted
from ppl_doubletree.report.embed import Table
from ppl_doubletree.results.display import level_name
from ppl_doubletree.results.record import FitRecord

_FEWEST_USERS = 10  # a rarer word could point to a person
_MOST_ENTRIES = 40


class Captioned(NamedTuple):
    caption: str
    table: Table


def words(fit: FitRecord) -> Captioned | None:
    """None if the narratives have no part in the fit, of which a warning then tells."""
    if not (seen := fit.diagnostics.get("narrative")) or not seen["weight"]:
        return None
    rows = [
        [cause, ", ".join(common)]
        for cause, found in seen["words"].items()
        if (common := [each["word"] for each in found if each["deaths"] >= _FEWEST_USERS])
    ]
    caption = (
        f"The fit learned {counted(seen['vocabulary'], 'word')} from the narratives of "
        f"{counted(seen['deaths'], 'labelled death')}. It keeps no sentence, and no word that fewer than "
        f"{_FEWEST_USERS} deaths use."
    )
    return Captioned(caption, Table(["Cause", "Words, the strongest first"], rows, labels=2))


def sites(fit: FitRecord, level: float) -> list[Captioned]:
    found, header = [], ["Entry", "Mean", "Standard deviation", f"{level_name(level)} interval"]
    for name, table in fit.new_sites(level).groupby("site", sort=False):
        rows = [
            [
                row.entry or name,
                _rounded(row.mean),
                _rounded(row.sd, 2),
                f"{_rounded(row.lower)} to {_rounded(row.upper)}",
            ]
            for row in table.head(_MOST_ENTRIES).itertuples()
        ]
        left_out = f": the first {len(rows)} of {len(table):,} entries" * (len(rows) < len(table))
        found.append(Captioned(f"{name}{left_out}", Table(header, rows)))
    return found


def _rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):,g}"
