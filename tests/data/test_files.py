import gzip
import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from xarray.testing import assert_identical

from pymc_matss.data import read_panel


@pytest.fixture
def read(tmp_path):
    def write_and_read(contents, **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_panel(path, **options)

    return write_and_read


def csv(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def respelled(table, spelling):
    return table.assign(value=table["value"].map(spelling))


def quarters_as(table, spelling):
    quarters = table["date"].dt.to_period("Q").dt.strftime(spelling)
    return table.assign(date=quarters.where(table["variable"] == "GDP", table["date"].astype(str)))


VARIANTS = {
    "clean": csv,
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    **{
        name: lambda t, name=name: csv(t).encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
    },
    **{
        spelling: lambda t, spelling=spelling: csv(t, date_format=spelling)
        for spelling in ["%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%Y%m", "%YM%m", "%Y:%m",
                         "%m/%Y", "%b-%y", "%B %Y", "%d-%b-%Y", "%Y-%m-%dT00:00:00Z"]
    },
    "2020Q1": lambda t: csv(quarters_as(t, "%YQ%q")),
    "2020:Q1": lambda t: csv(quarters_as(t, "%Y:Q%q")),
    "Windows lines": lambda t: csv(t).replace("\n", "\r\n"),
    "Mac lines": lambda t: csv(t).replace("\n", "\r"),
    "tabs": lambda t: csv(t, sep="\t"),
    "semicolons": lambda t: "sep=;\n" + csv(t, sep=";", decimal=",", quoting=1),
    "thousands": lambda t: csv(respelled(t, "{:,.2f}".format)),
    "European": lambda t: csv(
        respelled(t, lambda x: f"{x:_.2f}".replace(".", ",").replace("_", ".")), sep=";"
    ),
    "titles and notes": lambda t: f"States, 2020\n\n,,,\n{csv(t)},,,\nSource: BLS, BEA\n# 3, 4\n",
    "spaces": lambda t: csv(t).replace(",", " , "),
    "row counter": lambda t: t.to_csv(),
    "trailing commas": lambda t: csv(t).replace("\n", ",,\n"),
    "joined files": lambda t: csv(t[:50]) + "\ufeff" + csv(t[50:]),
    "letter case": lambda t: csv(t.rename(columns=str.upper)).replace("New York", "new york", 2),
    "full-width": lambda t: csv(t).replace("GDP", "ＧＤＰ", 1).replace("2", "２", 9),
    "a column per variable": lambda t: csv(
        t.pivot(index=["date", "unit"], columns="variable", values="value").reset_index()
    ),
}  # fmt: skip


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(panel, long, read, variant):
    assert_identical(read(VARIANTS[variant](long)), panel)


@pytest.mark.parametrize("mark", ["", ".", "(NA)", "NA", "#N/A", "-999"])
def test_marks_of_missing_values(panel, long, read, mark):
    long.loc[0, "value"] = panel[0, 1, 0] = np.nan
    assert_identical(read(csv(long, na_rep=mark), missing="-999"), panel)


def test_a_code_page_must_be_named(panel, long, read):
    contents = csv(long).encode("cp1252")
    with pytest.raises(ValueError, match=r"panel.csv: Line 4 .*encoding="):
        read(contents)
    assert_identical(read(contents, encoding="cp1252"), panel)


def test_an_unclear_order_of_day_and_month_must_be_named(read):
    text = "date,variable,unit,value\n01/02/2020,x,a,1\n01/03/2020,x,a,2\n"
    with pytest.raises(ValueError, match=r"'01/02/2020' is ambiguous.*dayfirst"):
        read(text)
    assert read(text, dayfirst=True).get_index("time")[1] == pd.Timestamp("2020-03-01")
    assert read(text, dayfirst=False).get_index("time")[1] == pd.Timestamp("2020-01-03")


@pytest.mark.filterwarnings("ignore:.*brackets=")
def test_an_unclear_decimal_mark_must_be_named(read):
    text = "date;variable;unit;value\n2020;x;a;1.234\n2021;x;a;(5)\n"
    with pytest.raises(ValueError, match=r"'1.234' .* is ambiguous.*decimal="):
        read(text)
    assert read(text, decimal=",").values.ravel().tolist() == [1234, -5]
    assert read(text, decimal=".").values.ravel().tolist() == [1.234, -5]
    assert read(text.replace(";", ",")).values.ravel().tolist() == [1.234, -5]


def test_labels_that_share_cells_keep_their_letter_case(read):
    result = read("date,variable,unit,value\n2020,Y,01,1\n2020,y,01,2\n")
    assert result["variable"].values.tolist() == ["Y", "y"]
    assert result["unit"].item() == "01"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text + "2021-01-01,UR,NA,3,5\n", "has '5' in a column that the header"),
        (lambda text: text + "2021-01-01,UR,NA,about 3\n", r"'about 3' at \(2021-01-01, UR, NA\)"),
        (lambda text: text + '2021-01-01,UR,NA,"3,5"\n', "decimal mark.*'3,5'"),
        (lambda text: text + "2021-13-45,UR,NA,3\n", "Cannot read '2021-13-45'"),
        (lambda text: text + "44197,UR,NA,3\n", "day number"),
        (lambda text: text + "2019-01-01,UR,NA,3\n", r"repeated: \(2019-01-01, UR, NA\)"),
        (lambda text: text.replace(",UR", ',"UR', 1), "Line 5 opens a quotation mark"),
        (lambda text: text.replace("unit", "state"), "'state'.*unit="),
        (lambda text: gzip.compress(text.encode())[:99], "cut short"),
        (lambda text: "", "empty"),
        (lambda text: b"\x89HDF\r\n", r"netCDF.*matss\.load"),
    ],
)
def test_faults_are_named(long, read, spoil, message):
    with pytest.raises(ValueError, match=message):
        read(spoil(csv(long)))


@pytest.fixture
def workbook(tmp_path):
    def write(frames, edit=None, **options):
        path = tmp_path / "panel.xlsx"
        with pd.ExcelWriter(path) as writer:
            for name, frame in frames.items():
                frame.to_excel(writer, sheet_name=name, **options)
            if edit:
                edit(writer.book)
        return path

    return write


def add_titles_and_notes(book):
    for sheet in book:
        sheet["A1"], sheet["A2"], sheet["B2"] = "State data", "Vintage", 2021
        sheet.append(["Source:", "BLS"])
    book.create_sheet("Empty")
    book.create_sheet("Notes", 0).append(["Version", 2])


def add_measures(book):
    book["UR"].insert_rows(2)
    for column, measure in enumerate(["percent", "share", "rate"], 2):
        book["UR"].cell(2, column, measure)


def test_workbooks_as_people_save_them(panel, long, frames, workbook):
    def read(*arguments, **options):
        return read_panel(workbook(*arguments, **options))

    def redated(spell):
        return {name: frame.set_axis(spell(frame.index)) for name, frame in frames.items()}

    serials = redated(lambda dates: dates.map(openpyxl.utils.datetime.to_excel))
    assert_identical(read(frames), panel)
    assert_identical(read(frames, add_titles_and_notes, startrow=3, startcol=1), panel)
    assert_identical(read(redated(lambda dates: dates.strftime("%b %Y").rename(None))), panel)
    assert_identical(read(serials), panel)
    assert_identical(
        read(frames | {"GDP": frames["GDP"].rename(columns=str.lower)}).sortby("unit"), panel
    )
    assert_identical(read({name: frame.astype(str) for name, frame in frames.items()}), panel)
    spaced = frames["UR"].map(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", " "))
    assert_identical(read(frames | {"UR": spaced}), panel)
    dates_last = {name: frame.assign(Date=frame.index) for name, frame in frames.items()}
    assert_identical(read(dates_last, index=False), panel)
    assert_identical(read(frames, add_measures), panel)
    assert_identical(read(frames | {"UR": frames["UR"].assign(Remarks="checked")}), panel)
    withheld = read({name: frame.assign(Guam="null") for name, frame in frames.items()})
    assert withheld.sel(unit="Guam").isnull().all()
    assert_identical(read({"Data": long}, index=False), panel)
    assert_identical(read_panel(workbook(frames), sheets=["UR", "NA"]), panel[:, [2, 1]])


def test_faults_in_workbooks_are_named(frames, workbook):
    with pytest.raises(ValueError, match=r"'UR', row 2 has a formula"):
        read_panel(workbook(frames, lambda book: book["UR"].cell(2, 2, "=1+1")))
    with pytest.raises(ValueError, match=r"Sheet 'UR' is not a table.*sheets="):
        read_panel(workbook(frames | {"UR": frames["UR"].reset_index(drop=True)}))
    with pytest.raises(ValueError, match="Sheet 'UR' is not a table"):
        read_panel(workbook(frames | {"UR": frames["UR"][:0]}))
    with pytest.raises(ValueError, match="sheets names CPI"):
        read_panel(workbook(frames), sheets="CPI")


def test_the_missing_extra_is_named(frames, workbook, monkeypatch):
    path = workbook(frames)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=re.escape("pymc-matss[excel]")):
        read_panel(path)
