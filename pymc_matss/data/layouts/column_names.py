"""What the user says of a table's layout, and which of its columns a name points to."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_matss._checks import check_choice
from pymc_matss.data.panel import first_few

Names = tuple[Hashable, ...]

# The names that a column is known by, best first, when the user names none.
_USUAL_NAMES = {
    "date": (
        *("date", "time", "observation_date", "period", "time_period", "datetime", "timestamp"),
        *("quarter", "month", "year", "yr"),
    ),
    "variable": ("variable",),
    "unit": ("unit",),
    "value": ("value", "obs_value"),
}
# Words that suggest a part, where a column or a header row must play one or the other.
_HINTS = {
    "unit": re.compile(
        r"geo|fips|country|location|area|state|region|province|county|city|station|ticker|symbol|"
        r"firm|company|economy|^iso|^zip"
    ),
    "variable": re.compile(
        r"variable|indic|description|series|item|measure|subject|price|attribute|field"
    ),
}


@dataclass(frozen=True)
class Layout:
    """The options of `to_panel` that name columns. None leaves a part to be found."""

    date: Names | None = None
    variable: Names | None = None
    unit: Names | None = None
    value: Names | None = None
    columns: Names | None = None
    series: re.Pattern[str] | None = None
    sheets_are: str | None = None

    @classmethod
    def from_options(cls, *, series: Any, sheets_are: Any, **names: Any) -> Self:
        if sheets_are is not None:
            check_choice("sheets_are", sheets_are, ("variable", "unit"))
        listed = {part: _as_names(given) for part, given in names.items()}
        layout = cls(**listed, series=_as_pattern(series), sheets_are=sheets_are)
        if layout.value is not None and (len(layout.value) != 1 or layout.columns is not None):
            raise ValueError(
                "value names the one column of a long table's values, and columns those of a wide "
                f"table's; got value={names['value']!r} and columns={names['columns']!r}. Pass "
                "one name as value, or a list as columns, but not both."
            )
        if layout.columns == ():
            raise ValueError("columns must name at least one column; got none.")
        return layout

    @property
    def given(self) -> list[Hashable]:
        """All the names that the user gave."""
        parts = (self.date, self.variable, self.unit, self.value, self.columns)
        return [name for names in parts for name in names or ()]

    def find(self, part: str, names: Iterable[Hashable]) -> list[Hashable]:
        """Those of `names` that the user gave for a part, or else the best of its usual names."""
        given = getattr(self, part)
        return usual_names(part, names)[:1] if given is None else match_names(given, names)

    def require(self, part: str, names: Iterable[Hashable]) -> list[Hashable]:
        """As `find`, but every name that the user gave must be there."""
        names = list(names)
        for name in getattr(self, part) or ():
            if not match_names([name], names):
                raise ValueError(f"{part}= names {name!r}, but the columns are {quoted(names)}.")
        return self.find(part, names)


def folded(name: Hashable) -> str:
    return str(name).strip().casefold()


def match_names(wanted: Iterable[Hashable], names: Iterable[Hashable]) -> list[Hashable]:
    """Those of `names` that are wanted, in the order wanted, in any letter case or spacing."""
    names = [name for name in names if name is not None]
    by_fold = {_letters(name): name for name in reversed(names)}
    found = (name if name in names else by_fold.get(_letters(name)) for name in wanted)
    return [name for name in found if name is not None]


def usual_names(part: str, names: Iterable[Hashable]) -> list[Hashable]:
    return match_names(_USUAL_NAMES.get(part, ()), names)


def suggested_part(name: Hashable) -> str | None:
    """Whether a name such as "Country" or "Indicator" sounds like "unit" or like "variable"."""
    parts = [part for part, words in _HINTS.items() if words.search(folded(name))]
    return parts[0] if len(parts) == 1 else None


def names_codes(name: Hashable) -> bool:
    """Whether the numbers under this name would be codes, however much they look like dates."""
    return suggested_part(name) == "unit" or bool(re.search(r"code|(\b|_)id$", folded(name)))


def quoted(names: Iterable[Hashable]) -> str:
    return first_few(map(repr, names), 20)


def _letters(name: Hashable) -> str:
    return folded(name).replace("_", "").replace(" ", "")


def _as_names(given: Any) -> Names | None:
    if given is None:
        return None
    return tuple(given) if isinstance(given, list | tuple | pd.Index | np.ndarray) else (given,)


def _as_pattern(series: Any) -> re.Pattern[str] | None:
    if series is None:
        return None
    rule = (
        'series must be "variable", "unit", "date", or a regular expression with groups named so, '
        'such as r"(?P<unit>..)(?P<variable>.+)"'
    )
    try:
        pattern = re.compile(
            f"(?P<{series}>.+)" if series in ("date", "variable", "unit") else series
        )
    except (re.error, TypeError) as error:
        raise ValueError(f"{rule}; got {series!r} ({error}).") from None
    if not pattern.groupindex or pattern.groupindex.keys() - {"date", "variable", "unit"}:
        raise ValueError(f"{rule}; got {series!r}.")
    return pattern
