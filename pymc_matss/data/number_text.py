"""Reading numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_matss._checks import check_choice
from pymc_matss.data.panel import name_cells, warn

_MISSING_MARKS = (
    *(".", "..", "...", "…", "-", "--", "---", "–", "—", ":", "?", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "nd", "missing"),
    # US agencies mark figures that are not available, withheld or not meaningful.
    *("(na)", "(n/a)", "(d)", "(s)", "(nm)", "(x)"),
)
_DROP_SYMBOLS = str.maketrans("−–’", "--'", "$€£¥%")
# Provisional, estimated, a break and so on; never a magnitude such as k, m, bn or B.
_FLAG = r"(?!bn)[bcdefinprsuvz]{1,3}|[EPR]|[(\[][A-Za-z][)\]]|[*†‡]+"
_FLAGGED = re.compile(rf"(.*[\d%)])(?: (?:{_FLAG})|[eprEPR]|[(\[][A-Za-z][)\]]|[*†‡]+)")
_FLAGGED_GAP = re.compile(r": ?@?[a-z]{1,3}")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    whole = rf"(?:\d*|{thousands}|{lakhs})"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:e[-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class NumberFormat(NamedTuple):
    """What the user says of how numbers are written."""

    decimal: str | None
    missing: list[str]
    brackets: str | None

    @classmethod
    def from_options(cls, decimal: Any, missing: Any, brackets: Any) -> Self:
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
        if brackets is not None:
            check_choice("brackets", brackets, ("negative", "flag"))
        return cls(decimal, [mark.strip().casefold() for mark in as_texts(missing)], brackets)


def as_texts(given: Any) -> list[str]:
    """An option that takes one text or several."""
    single = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(item) for item in ([given] if single else given)]


def is_missing_mark(cell: object) -> bool:
    text = str(cell).strip().casefold()
    return not text or text in _MISSING_MARKS or bool(_FLAGGED_GAP.fullmatch(text))


def is_flag(cell: object) -> bool:
    return bool(re.fullmatch(_FLAG, str(cell)))


def is_number(cell: object) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    if isinstance(cell, Real | Decimal):
        return True
    text = _plain(str(cell), None)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def starts_as_number(cell: object) -> bool:
    """Whether a cell may be meant as a number, even if it cannot be read as one."""
    text = str(cell).translate(_DROP_SYMBOLS).lstrip("+-.,(<>~' ")
    return isinstance(cell, Real) or text[:1].isdigit()


def parse_numbers(cells: pd.DataFrame, form: NumberFormat, doubtful_marks: str) -> np.ndarray:
    """The column "value" as floats. A number with only one of `doubtful_marks` settles nothing."""
    given = cells["value"]
    if given.dtype.kind in "mMc":
        raise ValueError(f"The values must be real numbers, got {given.dtype}.")
    if given.dtype.kind in "biuf":
        numbers, mark = given.to_numpy(np.float64, na_value=np.nan), "."
    else:
        numbers, mark = _parse_objects(cells, form, doubtful_marks)
    for text in form.missing:
        text = _plain(text, None)
        if marks := [sign for sign in (mark, ".", ",") if _NUMBER[sign].fullmatch(text)]:
            # Stata and Parquet files may hold -99.99 in single precision.
            code = _to_float(text, marks[0])
            single = float(np.float32(code)) if code % 1 else code
            numbers = np.where(np.isin(numbers, [code, single]), np.nan, numbers)
    return numbers


def as_floats(values: pd.Series) -> pd.Series:
    """A frame's values as floats, if Python reads them all as they stand."""
    if values.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            return pd.Series(values.to_numpy(np.float64, na_value=np.nan), values.index)
    return values


def _parse_objects(
    cells: pd.DataFrame, form: NumberFormat, doubtful_marks: str
) -> tuple[np.ndarray, str]:
    """The numbers, and the decimal mark that those in text have."""
    codes, distinct = pd.factorize(cells["value"].astype(object))
    numbers = np.full(len(distinct) + 1, np.nan)  # the last is for empty cells, whose code is -1
    texts = {}
    for code, cell in enumerate(distinct.tolist()):
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            numbers[code] = cell
        elif not is_missing_mark(cell) and str(cell).strip().casefold() not in form.missing:
            texts[code] = _plain(str(cell), form.brackets)

    def describe(code: int) -> str:
        return f"{distinct[code]!r} at {name_cells(cells[codes == code].head(1))}"

    unreadable = {
        mark: [code for code, text in texts.items() if not pattern.fullmatch(text)]
        for mark, pattern in _NUMBER.items()
    }
    if neither := set(unreadable["."]) & set(unreadable[","]):
        cell = str(distinct[min(neither)])
        cure = f"If it marks a missing value, pass missing=[{cell!r}]"
        raise ValueError(
            f"The values must be numbers, got {describe(min(neither))}. "
            + ("If it is a figure, write it plainly" if re.match(r"[^#]*\d", cell) else cure)
            + "; if its column holds no series, choose those that do with columns=[...], or for a "
            "long table with variable= and value=."
        )
    mark = form.decimal or min(unreadable, key=lambda mark: len(unreadable[mark]))
    if unreadable[mark]:
        source = "as given" if form.decimal else "as in the table's other numbers"
        raise ValueError(
            f"Expected {mark!r} as the decimal mark, {source}, got "
            f"{describe(unreadable[mark][0])}. Use one mark throughout, and name it with decimal=."
        )
    if form.decimal is None and not any(unreadable.values()):
        for code, text in texts.items():
            if any(sign in text for sign in doubtful_marks):
                raise ValueError(
                    f"The number {describe(code)} is ambiguous: its mark could start the decimals "
                    'or separate thousands. Pass decimal="." or decimal=",".'
                )
    bracketed = (code for code in texts if _bare(str(distinct[code])).startswith("("))
    if form.brackets is None and (first := next(bracketed, None)) is not None:
        warn(
            f"Read {describe(first)} as negative, as accountants write it, but some agencies put "
            'brackets round an unreliable figure. Pass brackets="negative" or brackets="flag".'
        )
    numbers[list(texts)] = [_to_float(text, mark) for text in texts.values()]
    return numbers[codes], mark


def _to_float(text: str, mark: str) -> float:
    return float(text.translate(_TO_PYTHON[mark]))


def _bare(text: str) -> str:
    """Without a flag, and without currency and percent signs."""
    text = text.strip()
    flagged = None if text[-1:].isdigit() else _FLAGGED.fullmatch(text)
    return (flagged[1] if flagged else text).translate(_DROP_SYMBOLS).strip(" '").lower()


def _plain(text: str, brackets: str | None) -> str:
    """The bare figure, with an accountant's minus in its usual place."""
    text = _bare(text)
    if text.startswith("(") and text.endswith(")"):
        return ("" if brackets == "flag" else "-") + text[1:-1].strip()
    return f"-{text[:-1]}" if text.endswith("-") else text
