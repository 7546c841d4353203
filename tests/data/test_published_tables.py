"""Invented numbers in the forms in which real publishers ship theirs."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

from pymc_matss.data import read_panel, to_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLES = Path(__file__).with_name("tables")
STATE_FIRST = r"(?P<unit>..)(?P<variable>.+)"
SDMX = {"date": "TIME_PERIOD", "unit": "geo", "value": "OBS_VALUE"}

# The file, the options, the panel's shape, one cell with its value, and perhaps a warning.
RIGHT = [
    ("bea_numeric_fips.xlsx", {}, (3, 1, 5), ("2020-04-01", "Table", "Delaware"), 103.5),
    ("fred_download.xlsx", {"series": STATE_FIRST}, (6, 3, 2),
     ("2020-03-01", "NQGSP", "TX"), 210.5),
    ("fred_download.xlsx", {"series": "variable"}, (6, 6, 1),
     ("2020-03-01", "TXNQGSP", "all"), 210.5),
    ("sheet_per_unit.xlsx", {"sheets_are": "unit"}, (12, 2, 2), ("2020-03-01", "GDP", "TX"), 301),
    ("helper_columns.csv", {"unit": "station"}, (4, 1, 2), ("2019-12-01", "PM10", "West"), 32,
     "Left out 'No', 'year', 'month'.*columns="),
    ("helper_columns.csv", {"unit": "station", "columns": ["PM10"]}, (4, 1, 2),
     ("2019-12-01", "PM10", "West"), 32),
    ("fiscal_years.csv", {}, (6, 1, 2), ("2005-01-01", "revenue", "North"), 51),
    ("two_digit_years.csv", {}, (71, 1, 1), ("1930-01-01", "ret", "A"), 1.0),
    ("brackets.csv", {"brackets": "flag"}, (2, 1, 2), ("2020-01-01", "rate", "West"), 2.7),
    ("brackets.csv", {"brackets": "negative"}, (2, 1, 2), ("2020-01-01", "rate", "West"), -2.7),
    ("brackets.csv", {}, (2, 1, 2), ("2020-01-01", "rate", "West"), -2.7, "negative.*unreliable"),
    ("currency_rows_dropped.csv", {}, (3, 1, 2), ("2020-02-01", "sales", "TX"), 211.5),
    ("weekly_periods.csv", {}, (3, 1, 1), ("2020-01-13", "x", "A"), 2.5),
    ("fred_multi.csv", {"series": STATE_FIRST}, (3, 2, 2), ("2020-02-01", "UR", "TX"), 3.4),
    ("fred_multi.csv", {}, (3, 1, 4), ("2020-02-01", "value", "TXUR"), 3.4, "series="),
    ("fred_md.csv", {"date": "sasdate", "dayfirst": False}, (5, 3, 1),
     ("2019-02-01", "PRICES", "all"), 50.3),
    ("fred_md.csv", {"dayfirst": False}, (5, 3, 1), ("2019-02-01", "PRICES", "all"), 50.3),
    ("bea_regional.csv", {"unit": "GeoName", "variable": "Description"}, (3, 2, 2),
     ("2020-04-01", "Real GDP", "Alabama"), 95.5),
    ("wdi.csv", {"unit": "Country Code", "variable": "Indicator Code"}, (3, 1, 2),
     ("2020-01-01", "GR.ZG", "ALD"), -2.5),
    ("wdi.csv", {}, (3, 1, 2), ("2020-01-01", "value", "Aland"), -2.5),
    ("eurostat.tsv", {"unit": "geo", "variable": "unit"}, (3, 2, 2),
     ("2020-01-01", "PCH", "AT"), -6.5),
    ("bls_flat.txt", {"unit": "series_id", "value": "value"}, (3, 1, 2),
     ("2020-01-01", "value", "LAUST990000000000003"), 5.3),
    ("bls_flat.txt", {"variable": "series_id", "series": r"LAUST(?P<unit>\d\d)0+(?P<variable>\d)"},
     (3, 1, 2), ("2019-12-01", "3", "99"), 5.1),
    ("uci_sensors.csv", {"unit": "station"}, (3, 1, 2), ("2015-03-01 02:00", "PM10", "West"), 32,
     "Left out 'No'"),
    ("iso_weeks.csv", {}, (3, 1, 1), ("2020-12-28", "deaths", "AT"), 120),
    ("pwt.csv", {"unit": "countrycode"}, (3, 2, 2), ("2018-01-01", "rgdpna", "BOR"), 1501.5),
    ("sdmx_two_keys.csv", SDMX | {"variable": ["indic", "s_adj"]}, (2, 4, 2),
     ("2020-02-01", "UNE SA", "BE"), 11.2),
    ("french.csv", {"missing": "-99.99"}, (3, 2, 2),
     ("1990-12-01", "Average Equal Weighted Returns -- Monthly", "BIG HiBM"), 2.35),
    ("yfinance_by_ticker.csv", {"unit": "Ticker", "variable": "Price"}, (3, 2, 2),
     ("2024-03-05", "Close", "BBB"), 20.1),
    ("yfinance_by_ticker.csv", {}, (3, 2, 2), ("2024-03-05", "Close", "BBB"), 20.1),
    ("merged_dates.xlsx", {}, (3, 1, 2), ("2020-02-01", "UR", "TX"), 4.6),
    ("oecd_unit_of_measure.csv", {"unit": "LOCATION"}, (3, 1, 2),
     ("2020-01-01", "value", "AUT"), 2.75),
    ("flagged_values.csv", {}, (2, 1, 2), ("2021-01-01", "rate", "AT"), 4.3),
    ("panel.dta", {}, (3, 1, 2), ("2020-02-01", "UR", "TX"), 4.6),
    ("panel.parquet", {}, (3, 1, 2), ("2020-02-01", "UR", "TX"), 4.6),
]  # fmt: skip
# How pandas would be asked for the same table.
AS_FRAME = {
    "bea_numeric_fips.xlsx": {"sheet_name": None},
    "sheet_per_unit.xlsx": {"sheet_name": None},
    "fred_download.xlsx": {"sheet_name": ["Monthly", "Quarterly"]},
    "brackets.csv": {"sep": ";"},
    "fred_multi.csv": {},
    "wdi.csv": {"skiprows": 4},
    "eurostat.tsv": {"sep": "\t"},
    "bls_flat.txt": {"sep": "\t"},
    "yfinance_by_ticker.csv": {"header": [0, 1], "index_col": 0},
}


@pytest.mark.parametrize("case", RIGHT, ids=[case[0] for case in RIGHT])
def test_each_table_gives_its_panel_as_a_file_and_as_a_frame(case):
    name, options, shape, cell, value, *warning = case

    def doubts():
        return pytest.warns(UserWarning, match=warning[0]) if warning else nullcontext()

    with doubts():
        panel = read_panel(TABLES / name, **options)
    assert panel.shape == shape
    assert panel.loc[pd.Timestamp(cell[0]), *cell[1:]] == value
    readers = {".xlsx": pd.read_excel, ".dta": pd.read_stata, ".parquet": pd.read_parquet}
    if name != "french.csv":  # pandas has no way to read tables that stand one below another
        frame = readers.get(Path(name).suffix, pd.read_csv)(TABLES / name, **AS_FRAME.get(name, {}))
        with doubts():
            assert_identical(to_panel(frame, **options), panel)


def test_what_is_missing_or_no_part_of_the_series():
    def read(name, **options):
        return read_panel(TABLES / name, **options)

    assert read("currency_rows_dropped.csv").count() == 5
    assert read("bea_regional.csv", unit="GeoName", variable="Description").count() == 11
    assert read("eurostat.tsv", unit="geo", variable="unit").count() == 10
    assert read("french.csv", missing=-99.99).count() == 10
    np.testing.assert_array_equal(read("bls_flat.txt", unit="series_id")[:, 0, 0], [4.0, 4.1, 4.3])
    assert read("fred_md.csv", dayfirst=False)["tcode"].values.tolist() == [5, 6, 2]
    assert read("sheet_per_unit.xlsx", sheets_are="unit")["period"].values.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fred_download.xlsx", {}, "Monthly, Quarterly share no column.*series="),
        ("sdmx_two_keys.csv", SDMX | {"variable": "indic"}, r"variable=\['indic', 's_adj'\]"),
        ("oecd_unit_of_measure.csv", {}, "'Unit' was taken for the units.*unit=.*'LOCATION'"),
        ("oecd_unit_of_measure.csv", {"variable": "LOCATION", "value": "Value"}, "of measure"),
        ("bea_regional.csv", {"variable": "Description"}, "of measure.*'GeoName'"),
        ("bea_regional.csv", {"unit": "GeoName", "value": "2020:Q1"}, "dates run across"),
        ("eurostat.tsv", {}, "of measure.*'geo'"),
        ("fred_multi.csv", {"unit": "observation_date"}, "cannot be both date and unit"),
        ("fred_multi.csv", {"unit": "CAUR"}, "'CAUR' names a column of figures"),
        ("fred_multi.csv", {"series": "(?P<unit>..)UR"}, "does not match 'CANA', 'TXNA'"),
        ("fred_multi.csv", {"series": "(..)(.+)"}, "groups named"),
        ("fred_multi.csv", {"columns": ["NYUR"]}, "columns= names 'NYUR'"),
        ("fred_multi.csv", {"sheets_are": "unit"}, "for a workbook"),
        ("pwt.csv", {}, "differ in 'countrycode', 'country'.*unit="),
        (
            "uci_sensors.csv",
            {"unit": "station", "date": "year", "columns": "PM10"},
            "'hour'.*date=",
        ),
    ],
)
def test_a_doubt_is_named_with_its_option(name, options, message):
    with pytest.raises(ValueError, match=message):
        read_panel(TABLES / name, **options)


def test_sheets_that_look_like_units_are_not_taken_for_variables_in_silence():
    with pytest.warns(UserWarning, match='column GDP has a lower frequency.*sheets_are="unit"'):
        read_panel(TABLES / "sheet_per_unit.xlsx")


def test_polars_frames_are_tables_too():
    polars, file = pytest.importorskip("polars"), TABLES / "panel.parquet"
    for frame in (polars.read_parquet(file), polars.scan_parquet(file)):
        assert_identical(to_panel(frame), read_panel(file))
