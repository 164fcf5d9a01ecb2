"""A spreadsheet's error values, such as #REF!, which stay in its cells and in any CSV file saved from it."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.cells import Table

# What the reader of workbooks puts in place of a formula that has no saved value.
UNSAVED = "#UNSAVED!"
# Excel's in any language (#REF!, #DIV/0!, #NOM?), the bar of a column too narrow, and LibreOffice's.
_ERROR = re.compile(r"#[\xa1\xbf]?[^\W\d][\w/]+[!?]|#(N/A|N/D|NV|N/B|GETTING_DATA|#{3,})|Err:5\d\d")


def is_error(text: str) -> bool:
    """Whether a cell's text is an error value."""
    return _ERROR.fullmatch(text) is not None


def error_in(place: str, text: str) -> InputError:
    """The refusal of such a cell."""
    if text == UNSAVED:
        return InputError(
            f"{place} is a formula with no saved value. Open the workbook in Excel or LibreOffice, "
            "have it recalculate, and save it."
        )
    # SPSS writes this for a missing value. Any other error stands where a value was meant to be.
    hint = f" If SPSS wrote it for a missing value, give --missing-values '{text}'." * (text == "#NULL!")
    return InputError(f"{place} holds the spreadsheet error {text}. Mend its formula, or type the value in.{hint}")


def refuse_errors(
    table: Table,
    rows: Int[np.ndarray, "row"],
    column: int,
    texts: Shaped[np.ndarray, "row"],
    means_missing: Callable[[str], bool] = lambda text: False,
) -> None:
    """Refuse the first error value in a column of names or numbers."""
    for text in pd.unique(texts):
        if text.startswith(("#", "Err:")) and is_error(text) and not means_missing(text):
            raise error_in(table.place(int(rows[np.argmax(texts == text)]), column), text)
