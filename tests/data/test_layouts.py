"""One panel, laid out in many ways, as a frame, a CSV file and a workbook."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.testing import assert_identical

from pymc_matss.data import read_panel, to_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES = pd.date_range("2019", periods=8, freq="QS")
VALUES = np.random.default_rng(0).normal(50, 9, (8, 2, 3)).round(2)
PANEL = xr.DataArray(
    VALUES,
    {"time": DATES, "variable": ["gdp", "pop"], "unit": ["AT", "BE", "NO"]},
    ("time", "variable", "unit"),
).assign_coords(period=("variable", [1, 1]))
LONG = PANEL.to_series().rename("value").reset_index().rename(columns={"time": "date"})
LONG = LONG.assign(
    text=LONG["date"].dt.to_period("Q").astype(str),
    year=LONG["date"].dt.year,
    quarter=LONG["date"].dt.quarter,
    Q="Q" + LONG["date"].dt.quarter.astype(str),
    month=LONG["date"].dt.month_name(),
    id=LONG["unit"] + "_" + LONG["variable"],
    stub=lambda table: table["variable"] + table["text"],
)


def pivot(rows, columns):
    return LONG.pivot(index=rows, columns=columns, values="value")


def flat(rows, columns):
    return pivot(rows, columns).reset_index().rename_axis(columns=None)


def spelled(values):
    return flat(["text", "unit"], "variable").assign(gdp=lambda t: t["gdp"].map(values))


ID = r"(?P<unit>..)_(?P<variable>.+)"
LAYOUTS = {
    "year and quarter": (flat(["year", "quarter", "unit"], "variable"), {}),
    "quarter and year": (flat(["unit", "Q", "year"], "variable"), {"date": ["Q", "year"]}),
    "year and Q1": (flat(["year", "Q", "unit"], "variable"), {"date": ["year", "Q"]}),
    "year and month's name": (flat(["year", "month", "unit"], "variable"), {}),
    "dates with any name": (flat(["unit", "text"], "variable"), {}),
    "a column for each unit": (flat(["date", "variable"], "unit"), {}),
    "dates across": (flat(["unit", "variable"], "text"), {}),
    "timestamps across": (flat(["variable", "unit"], "date"), {}),
    "dates across, last first": (pivot(["unit", "variable"], "text").iloc[:, ::-1], {}),
    "dates across, labels last": (flat(["unit", "variable"], "text").iloc[:, ::-1], {}),
    "dates across series": (flat("id", "text"), {"variable": "id", "series": ID}),
    "years down, quarters across": (flat(["unit", "variable", "year"], "Q"), {}),
    "quarters down, years across": (flat(["unit", "variable", "Q"], "year"), {}),
    "years over quarters": (pivot(["unit", "variable"], ["year", "Q"]), {}),
    "variables over dates": (pivot("unit", ["variable", "text"]).sort_index(axis=1), {}),
    "series": (flat("date", "id"), {"series": ID}),
    "series in rows": (LONG[["date", "id", "value"]], {"variable": "id", "series": ID}),
    "names with dates": (
        pivot("unit", "stub"),
        {"series": r"(?P<variable>\D+)(?P<date>\d.*)"},
    ),
    "two header rows": (pivot("date", ["variable", "unit"]).sort_index(axis=1), {}),
    "two header rows, units first": (pivot("date", ["unit", "variable"]).sort_index(axis=1), {}),
    "two header rows, no name for the dates": (
        pivot("date", ["unit", "variable"]).sort_index(axis=1).rename_axis(None), {}
    ),
    "merged dates": (pivot(["date", "unit"], "variable"), {}),
    "merged units": (pivot(["unit", "date"], "variable"), {}),
    "merged years": (pivot(["year", "quarter", "unit"], "variable"), {}),
    "columns of text": (spelled(float).assign(name="x", released="2021-03-04"), {"date": "text"}),
    "chosen columns": (spelled(float).assign(area=3.5), {"columns": ["GDP", "pop"]}),
    **{x: (spelled(f"{{}}{x}".format), {}) for x in (" p", " bp", "r", "*", " (E)", "[p]")},
}  # fmt: skip


def in_order(panel):
    return panel.sortby("variable").sortby("unit")


@pytest.mark.parametrize("form", ["frame", "csv", "semicolons", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_panel_in_each_form(layout, form, tmp_path):
    (table, options), path = LAYOUTS[layout], tmp_path / "table.xlsx"
    index = not isinstance(table.index, pd.RangeIndex)
    if form == "frame":
        before = table.copy()
        assert_identical(in_order(to_panel(table, **options)), PANEL)
        pd.testing.assert_frame_equal(table, before)
        return
    if form == "xlsx":
        table.to_excel(path, index=index, startrow=2, startcol=1)
    elif form == "csv":
        table.to_csv(path, index=index)
    else:
        text = table.to_csv(index=index, sep=";", lineterminator="\n").replace(".", ",")
        path.write_text(f"Accounts, by country\n\n{text}\nSource: ours, 2021\n")
    assert_identical(in_order(read_panel(path, **options)), PANEL)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return read_panel(tmp_path / "table.csv", **options)

    return write_and_read


@pytest.mark.parametrize("part", ["variable", "unit"])
@pytest.mark.parametrize("across", [False, True])
def test_a_sheet_for_each_variable_or_unit(part, across, tmp_path):
    tables = {x: PANEL.sel({part: x}).to_pandas() for x in PANEL[part].values.tolist()}
    tables = {x: table.T if across else table for x, table in tables.items()}
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        for name, table in tables.items():
            table.rename_axis(None).to_excel(writer, sheet_name=name)
    assert_identical(to_panel(tables, sheets_are=part), PANEL)
    assert_identical(read_panel(tmp_path / "book.xlsx", sheets_are=part), PANEL)


def test_dates_by_variables_are_a_panel_of_one_unit(read):
    table, expected = PANEL[..., 0].to_pandas(), PANEL[..., :1].assign_coords(unit=["all"])
    for data in (table, table.rename_axis(None), table.reset_index(), table.to_period("Q")):
        assert_identical(to_panel(data), expected)
    assert_identical(to_panel(table["gdp"]), expected[:, :1])
    assert_identical(read(table.to_csv()), expected)
    assert_identical(read(table.rename_axis("Datum").to_csv(sep="\t")), expected)
    assert read(table.to_csv(), series="unit")["unit"].values.tolist() == ["gdp", "pop"]


def test_months_across_are_not_units(read):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    rows = [",".join(map(str, [2019 + i, *np.arange(12) + 12.5 * i, 7])) for i in range(2)]
    with pytest.warns(UserWarning, match="'Annual', which are not dates"):
        found = read("\n".join([f"Year,{months},Annual", *rows]))
    assert found.shape == (24, 1, 1)
    assert found.sel(time="2020-02-01").item() == 13.5
    short = read("YEAR,JAN,FEB,MAR\n2019,1,2,3\n")
    assert_identical(short, read("Monat,2019,2020\nJanuary,1,\nFebruary,2,\nMarch,3,\n")[:3])
    numbered = f"year,{','.join(map(str, range(1, 13)))}\n{rows[0].rpartition(',')[0]}\n"
    with pytest.warns(UserWarning, match='1 to 12.*series="date"'):
        read(numbered)
    assert_identical(read(numbered, series="date"), found[:12])
    assert read("year,M1,M2,MAR\n2019,1,2,3\n2020,4,5,7\n").shape == (2, 3, 1)


@pytest.mark.parametrize("mark", ["-999", -999, -999.0, "-999.00", ["x", "-9.99e2"]])
@pytest.mark.parametrize("cell", ["-999", "-999.0", "-999.000", "−999"])
def test_a_numeric_mark_is_matched_by_its_value(read, mark, cell):
    text = f"date;unit;x\n2019;a;1.5\n2020;a;{cell}\n2021;a;999\n"
    expected = [1.5, np.nan, 999]
    for written in (text, text.replace(".", ",")):
        np.testing.assert_array_equal(read(written, missing=mark).values.ravel(), expected)
    found = to_panel(pd.Series([1.5, -999, 999], [2019, 2020, 2021]), missing=mark)
    np.testing.assert_array_equal(found.values.ravel(), expected)


@pytest.mark.parametrize(
    ("labels", "first", "count"),
    [
        ("2010-11 2011-12 2012-13", "2010-01-01", 3),
        ("1999/00 2000/01", "1999-01-01", 2),
        ("2004-2005 2005-2006", "2004-01-01", 2),
        ("FY2019 FY2020", "2019-01-01", 2),
        ("2011-12 2012-01", "2011-12-01", 2),
        ("2020W53 2021W02", "2020-12-28", 2),
        ("2020-W01-5 2020-W02-5", "2020-01-03", 2),
        ("2020-01-06/2020-01-12 2020-01-13/2020-01-19", "2020-01-06", 2),
        ("2019* 2020(p)", "2019-01-01", 2),
        ("2019M13 2020M13", "2019-01-01", 2),
        (" ".join(f"1/1/{year % 100:02}" for year in range(2020, 1925, -1)), "1926-01-01", 95),
    ],
)
def test_more_spellings_of_dates(read, labels, first, count):
    found = read("date,x\n" + "".join(f"{label},1.5\n" for label in labels.split()))
    assert (found.get_index("time")[0], len(found)) == (pd.Timestamp(first), count)


def test_dates_in_parts_down_to_the_minute(read):
    expected = read("date,x\n2020-01-31 23:30,1\n2020-02-01 00:00,5\n")
    for text, options in [
        ("year,month,day,hour,minute,x\n2020,1,31,23,30,1\n2020,Feb,1,0,0,5\n", {}),
        ("d,t,x\n31/01/2020,23:30,1\n01/02/2020,00:00,5\n", {"date": ["d", "t"]}),
    ]:
        assert_identical(read(text, **options), expected)
    weeks = read("year,week,x\n2020,53,1\n2021,1,5\n")
    assert list(weeks.get_index("time")) == list(pd.to_datetime(["2020-12-28", "2021-01-04"]))


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("date,x\n2020,9\n2020Q1,1\n2020Q2,2\n", "Left out 2020 ", [1, 2]),
        ("date,name,value\n2019,a,1\n2020,b,2\n", "'name' changes within a series", [1, 2]),
        ("what,2019,2020\na,1,2\nb,3,4\n", "rows, named in 'what', for units", [1, 3, 2, 4]),
        ("date,unit,fips\n2019,a,6\n2020,a,6\n", "'fips' as data.*codes", [6, 6]),
        ("date,unit,x,y\n2019,a,1,USD 5\n2020,a,2,USD 6\n", "Left out 'y' as text", [1, 2]),
        ("kreis,2019,2020\n2001,1,2\n2002,3,4\n", "unit='kreis' if not", [1, 2, 3, 4]),
        ("NO,date,x\n1,2019,7\n2,2020,5\n", "'NO' as data", [1, 7, 2, 5]),
        (",a,,b,\ndate,x,y,x,y\n2019,1,2,3,4\n", "'header row 1' for the variables", [1, 2, 3, 4]),
        ("date,a,a\n,x,y\n2019,1,2\n", "'header row 2' for the units", [1, 2]),
    ],
)
def test_a_guess_is_announced(read, text, message, values):
    with pytest.warns(UserWarning, match=message):
        assert read(text).values.ravel().tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fips,name,x\n1001,a,1.5\n1003,b,2.5\n", "no column of dates.*date="),
        ("code,x\n2013,1.5\n2016,2.5\n", "no column of dates.*date="),
        ("Area,Unit,2019,2020\na,t,1,2\nb,t,3,4\n", "differ in 'Area'. The column 'Unit' was"),
        ("date,geo,variable,unit,value\n2019,AT,oil,bbl,1\n2019,AT,gas,m3,2\n", "'bbl'.*'geo'"),
        ("2019-01,1.5\n2019-02,2.5\n", "no header"),
        ("year,period,x\n2019,1,1.5\n2019,2,2.5\n", "quarters, months or weeks"),
        ("year,firm,x\n2019,7,1.5\n2019,9,2.5\n", "differ in 'firm'.*unit="),
        ("date,x\n2019,1.5 bn\n2020,2.5\n", "'1.5 bn'.*write it plainly"),
        ("date,x\n2019,1.5\n2020,3M\n", "'3M'.*write it plainly"),
        ("date,unit,x\n2019,a,1\n2019,b,2\n,c,3\n2020,a,4\n", "has a value but no date"),
        ("date,unit,x\n2019,a,1\n2020,a,2\n,Total,3\n2021,a,4\n", "has a value but no date"),
        ("date,variable,unit,a,b\n2019,x,y,1,2\n", "any of 'a', 'b'.*value="),
        ("date,a,b\nTransform:,5,9\n2019,1,2\n", "code from 1 to 7.*for b"),
        ("date,x\n" + "".join(f"Jan-{year:02},1\n" for year in range(100)), "four digits"),
        ("date,variable,value\n2020-01,a,1\n2020-02,a,1\n2004-05,b,1\n2005-06,b,1\n2006-07,b,1\n",
         "b are 13 months apart"),
    ],
)  # fmt: skip
def test_what_is_left_open_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_what_only_looks_like_a_measure_or_a_year_is_a_unit():
    for units in (["Euro area", "EU"], ["S&P index", "FTSE index"], ["EUR", "USD"], [2001, 2002]):
        table = pd.DataFrame(
            [[1, 2], [3, 5]], [2019, 2020], pd.MultiIndex.from_product([["x"], units])
        )
        long = table["x"].rename_axis(index="date", columns="unit").stack().rename("x").to_frame()
        for data in (table, {"x": table["x"]}, long):
            assert to_panel(data).sel(unit=units).values.ravel().tolist() == [1, 2, 3, 5]


def test_sheets_of_long_tables_that_repeat_each_other_may_be_units():
    sheets = {unit: rows[["date", "variable", "value"]] for unit, rows in LONG.groupby("unit")}
    with pytest.raises(ValueError, match=r'AT, BE, NO give the same cells.*sheets_are="unit"'):
        to_panel(sheets)
    assert_identical(to_panel(sheets, sheets_are="unit"), PANEL)


@pytest.mark.parametrize("separator", ";\t|")
@pytest.mark.parametrize(("figure", "value"), [("1,234,567", 1234567), ("2,5", 2.5)])
def test_commas_in_numbers_are_no_separators_whatever_the_header(read, separator, figure, value):
    for rows in (["when x", f"2019-01 {figure}", "2019-02 7"], ["geo 2019 2020", f"a {figure} 7"]):
        assert read("\n".join(rows).replace(" ", separator)).values.ravel().tolist() == [value, 7]


def test_joined_files_are_matched_by_their_columns_names(read):
    found = read("date,a,b\n2019,1,2\ndate,b,a\n2020,4,3\n")
    assert found.values.ravel().tolist() == [1, 2, 3, 4]


def test_a_series_with_no_values_keeps_its_place(read):
    found = read("country,code,2019,2020\nAland,A,1,2\nBorland,B,,\nCyland,C,..,..\n")
    assert found["unit"].values.tolist() == ["Aland", "Borland", "Cyland"]
