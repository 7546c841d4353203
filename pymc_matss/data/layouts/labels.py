"""The labels of variables and units, put into one form as a table comes in."""

import pandas as pd


def as_labels(labels: pd.Series | pd.Index) -> pd.Categorical:
    """Labels in order of appearance, as numbers or trimmed text, which netCDF can store."""
    codes, names = pd.factorize(labels)
    names = pd.Index(names.tolist(), tupleize_cols=False)
    if names.dtype.kind not in "iuf":
        names = names.map(lambda name: str(name).strip())
    merged, names = pd.factorize(names)  # 1 and "1" are one label
    return pd.Categorical.from_codes(pd.Index([*merged, -1])[codes], names)


def sorted_labels(columns: pd.DataFrame) -> pd.Categorical:
    """Each row's label, joined from its columns, in an order that the rows' order cannot change."""
    labels = columns.iloc[:, 0] if columns.shape[1] == 1 else joined(columns)
    found = as_labels(labels)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return found.reorder_categories(as_labels(labels.sort_values()).categories)
    return found.reorder_categories(found.categories.sort_values())


def joined(columns: pd.DataFrame) -> pd.Series:
    """Each row's cells as one text, without the empty ones; NaN if all are."""
    groups = columns.groupby(list(columns), dropna=False, observed=True, sort=False).ngroup()
    first = ~groups.duplicated().to_numpy()
    texts = [
        " ".join(as_text(cell) for cell in row if not pd.isna(cell)) or None
        for row in columns[first].itertuples(index=False)
    ]
    return groups.map(dict(zip(groups[first], texts, strict=True)))


def as_text(cell: object) -> str:
    """A whole number has no decimals, though a gap in its column made it a float."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def merge_spellings(cells: pd.DataFrame) -> pd.DataFrame:
    """Merge labels that differ only in case or a final full stop, unless they share a cell."""
    for part, other in (("unit", "variable"), ("variable", "unit")):
        by_use = cells[part].value_counts().index.astype(str)
        for spellings in by_use.groupby(by_use.str.casefold().str.rstrip(".")).values():
            if len(spellings) == 1:
                continue
            chosen = cells[part].isin(spellings)
            if not cells[chosen].dropna(subset="value").duplicated(["date", other]).any():
                labels = cells[part].mask(chosen, spellings[0])
                cells = cells.assign(**{part: labels.cat.remove_categories(spellings[1:])})
    return cells
