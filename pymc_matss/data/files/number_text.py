"""Reading numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_matss.data.panel import name_cells

MISSING_MARKS = (
    *(".", "..", "...", "…", "-", "--", "---", "–", "—", ":", "?", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "nd", "missing"),
    # US agencies mark figures that are not available, withheld or not meaningful.
    *("(na)", "(n/a)", "(d)", "(s)", "(nm)", "(x)"),
)
_ORNAMENTS = str.maketrans("−–’", "--'", "$€£¥%")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    whole = rf"(?:\d*|{thousands}|{lakhs})"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:e[-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_numbers(
    cells: pd.DataFrame, decimal: str | None, missing: Iterable[str], separator: str | None
) -> np.ndarray:
    """The column "value" as floats. `separator` is that of the file, if it has one."""
    codes, distinct = pd.factorize(cells["value"].astype(object))
    marks = {*MISSING_MARKS, *(mark.strip().casefold() for mark in missing)}
    numbers = np.full(len(distinct) + 1, np.nan)  # the last is for empty cells, whose code is -1
    texts = {}
    for code, cell in enumerate(distinct.tolist()):
        if str(cell).casefold() in marks:
            continue
        if type(cell) in (int, float):
            numbers[code] = cell
        else:
            texts[code] = _plain(str(cell))

    def describe(code: int) -> str:
        return f"{distinct[code]!r} at {name_cells(cells[codes == code].head(1))}"

    unreadable = {
        mark: [code for code, text in texts.items() if not pattern.fullmatch(text)]
        for mark, pattern in _NUMBER.items()
    }
    if neither := set(unreadable["."]) & set(unreadable[","]):
        raise ValueError(
            f"Expected a number, got {describe(min(neither))}. If it marks a missing value, pass "
            f"missing=[{str(distinct[min(neither)])!r}]; if it is in a column of remarks, "
            "remove that; if its column names the variables, say so with variable= and value=."
        )
    mark = decimal or min(unreadable, key=lambda mark: len(unreadable[mark]))
    if unreadable[mark]:
        source = "as given" if decimal else "as in the file's other numbers"
        raise ValueError(
            f"Expected {mark!r} as the decimal mark, {source}, got {describe(unreadable[mark][0])}."
        )
    if decimal is None and not any(unreadable.values()):
        # Where commas separate the fields, a point is the decimal mark.
        doubtful = "," if separator == "," else ".,"
        for code, text in texts.items():
            if any(sign in text for sign in doubtful):
                raise ValueError(
                    f"The number {describe(code)} is ambiguous: its mark could start the decimals "
                    'or separate thousands. Pass decimal="." or decimal=",".'
                )
    to_python = str.maketrans(mark, ".", ".,".replace(mark, "") + " '")
    numbers[list(texts)] = [float(text.translate(to_python)) for text in texts.values()]
    return numbers[codes]


def _plain(text: str) -> str:
    """Without currency and percent signs, and with an accountant's minus in its usual place."""
    text = text.translate(_ORNAMENTS).strip(" '").lower()
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1].strip()}"
    return f"-{text[:-1]}" if text.endswith("-") else text
