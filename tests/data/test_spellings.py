"""One table in many spellings gives one frame, or an error that names the cause."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from robustopt.data import DataWarning, _limits, read_table
from robustopt.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.data.DataWarning")

HEADER = "Date,Nestlé,B\n"
BODY = "2024-01-12,1234.5,-2.25\n2024-01-15,1240,3.5\n2024-02-01,1251.75,4\n"
PLAIN = HEADER + BODY
DATES = ["2024-01-12", "2024-01-15", "2024-02-01"]
VALUES = [[1234.5, -2.25], [1240, 3.5], [1251.75, 4]]
FRAME = pd.DataFrame(VALUES, pd.to_datetime(DATES).as_unit("us").rename("date"), ["Nestlé", "B"])


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


SPELLINGS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(prices=PLAIN),
    "code fence": f"```csv\n{PLAIN}```\n",
    "carriage returns": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "padded tabs under a title": "Made on day 3 of 2024\n\n" + PLAIN.replace(",", "\t  "),
    "blanks": PLAIN.replace(",", "   "),
    "blanks under a title": "Made on day 3\n\nIt is a test\n\nCode 5\n\n" + PLAIN.replace(",", "   "),
    "declared delimiter": "sep=|\n" + PLAIN.replace(",", "|"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").replace(";12", ";1.2"),
    "grouped": PLAIN.replace("1234.5", '"1,234.50"').replace("1240", "1'240").replace("1251", "1\u202f251"),
    "accounting": PLAIN.replace("-2.25", "($2.25)").replace("3.5", "$3.5"),
    "typographic minus": PLAIN.replace("-2.25", "−2.25"),
    "suffix": PLAIN.replace("1240", "1.24K"),
    "title": "Prices, 2024\nRows:,3\nExported:,2024-03-01\n\n" + PLAIN,
    "title without a gap": "Rows:,3\n" + PLAIN,
    "comments": "# from, the, bank\n" + PLAIN.replace("2024-02", "# February\n2024-02"),
    "commented header": "# " + PLAIN,
    "units": HEADER + ",USD,USD\n" + BODY,
    "dashes": HEADER + ",-,-\n" + BODY,
    "dates last under three header rows": "Value,Value,Field\nNestlé,B,Ticker\n,,Date\n"
    + "".join(f"{a},{b},{date}\n" for date, (a, b) in zip(DATES, VALUES, strict=True)),
    "group header": "When,Prices,\n" + PLAIN,
    "empty rows": "\n,,\n" + PLAIN.replace("\n", "\n\n") + ",,\n",
    "repeated header": PLAIN.replace("2024-02", HEADER + "2024-02"),
    "total": PLAIN + "Total,3726.25,5.25\n",
    "footer": PLAIN + "\nSource: the bank, 2024\nAll rights reserved\n",
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "unnamed dates": PLAIN.replace("Date", ""),
    "short header": PLAIN.replace("Date,", ""),
    "row numbers": "," + HEADER + "".join(f"{row},{line}\n" for row, line in enumerate(BODY.split())),
    "text column": PLAIN.replace("\n", ",note\n"),
    "newest first": HEADER + "\n".join(BODY.split()[::-1]),
    "repeated row": PLAIN + BODY.split()[0],
    "across": f"Name,{','.join(DATES)}\nNestlé,1234.5,1240,1251.75\nB,-2.25,3.5,4\n",
    "long": "Date,Ticker,Value\n"
    + "".join(f"{date},Nestlé,{a}\n{date},B,{b}\n" for date, (a, b) in zip(DATES, VALUES, strict=True)),
    "split dates": "Year,Month,Day,Nestlé,B\n" + BODY.replace("-0", ",").replace("-1", ",1"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_table(name, file):
    pd.testing.assert_frame_equal(read_table(file(SPELLINGS[name], "DATA.CSV")), FRAME)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cp1252", "Windows-1252.*Nestlé"),
        ("total", "line 5.*Total"),
        ("text column", "'note'"),
        ("repeated row", "1 repeated row"),
        ("empty rows", "2 empty rows"),
        ("row numbers", "numbers the rows"),
    ],
)
def test_losses_are_noted_and_warned_at_the_caller(name, message, file):
    with pytest.warns(DataWarning, match=message) as caught:
        frame = read_table(file(SPELLINGS[name]))
    assert str(caught[0].message) in frame.attrs["notes"] and caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_plain_file_needs_no_notes(file):
    assert read_table(file(PLAIN)).attrs["notes"] == []


def dated(*cells):
    return "Date;A\n" + "".join(f"{cell};{row}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "cells",
    [
        *(
            FRAME.index.strftime(spelling)
            for spelling in [
                *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%b %d, %Y"),
                *("%A, %d %B %Y", "%d%b%Y", "%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 4:00 PM", "%Y年%m月%d日"),
            ]
        ),
        ["12. Januar 2024", "15 janv. 2024", "1 de febrero de 2024"],
        ["45303", "45306", "45323"],
        ["1705017600", "1705276800", "1706745600"],
        ["1.705.017.600.000", "1.705.276.800.000", "1.706.745.600.000"],
    ],
    ids=lambda cells: cells[0],
)
def test_spellings_of_dates(cells, file):
    assert read_table(file(dated(*cells))).index.equals(FRAME.index)


@pytest.mark.parametrize(
    "cells", [("202312", "202403"), ("2023-12", "2024-03"), ("Dec-23", "Mar-24"), ("2023Q4", "2024Q1")]
)
def test_periods_are_dated_at_their_end(cells, file):
    assert list(read_table(file(dated(*cells))).index.strftime("%F")) == ["2023-12-31", "2024-03-31"]


def test_the_first_of_each_month_is_not_twelve_days_in_january(file):
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    assert list(read_table(file(dated(*months.strftime("%m/%d/%Y")))).index) == list(months)


def test_times_are_kept_within_a_day(file):
    frame = read_table(file(dated("2024-01-12 09:30-05:00", "2024-01-12 15:00Z")))
    assert list(frame.index.strftime("%H:%M")) == ["14:30", "15:00"]


def test_ambiguous_dates_need_an_override(file):
    path = file(dated("01/02/2024", "01/03/2024"))
    with pytest.raises(ModelError, match=r"Line 2.*01 February 2024 or 02 January 2024.*--no-dayfirst"):
        read_table(path)
    assert read_table(path, dayfirst=True).index[0] == pd.Timestamp("2024-02-01")
    assert read_table(path, dayfirst=False).index[0] == pd.Timestamp("2024-01-02")
    assert read_table(path, date_format="%d/%m/%Y").index[1] == pd.Timestamp("2024-03-01")


@pytest.mark.parametrize(
    ("text", "point", "comma"), [("A;B\n1.234;2\n", 1.234, 1234), ('A,B\n"1,234",2\n', 1234, 1.234)]
)
def test_ambiguous_numbers_need_an_override(text, point, comma, file):
    with pytest.raises(ModelError, match=r"Line 2.*--decimal"):
        read_table(file(text))
    assert read_table(file(text), decimal=".").iat[0, 0] == point
    assert read_table(file(text), decimal=",").iat[0, 0] == comma


def test_dots_that_may_group_thousands_are_announced(file):
    with pytest.warns(DataWarning, match="If they group thousands"):
        assert read_table(file("A\tB\n998\t5\n1.002\t7\n")).iat[1, 0] == 1.002


def test_a_stray_byte_does_not_garble_the_other_names(file):
    content = "Nestlé,L'Oréal,Caf".encode() + b"\xe9\n1,2,3\n"
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert list(read_table(file(content))) == ["Nestlé", "L'Oréal", "Café"]


@pytest.mark.parametrize(
    ("text", "options", "names", "values"),
    [
        ("1.5,2\n3,4.5\n", {}, ["column 1", "column 2"], [[1.5, 2], [3, 4.5]]),
        ("2001\n2010\n2014\n", {}, ["column 1"], [[2001], [2010], [2014]]),
        ("INDEX,B\n2001,1\n2010,2\n", {}, ["INDEX", "B"], [[2001, 1], [2010, 2]]),
        ("Month,A,B\nJan,1,5\nFeb,7,3\n", {}, ["A", "B"], [[1, 5], [7, 3]]),
        ("Demand\n1,5\n2,25\n", {}, ["Demand"], [[1.5], [2.25]]),
        ("6,7\n8,9\n", {"decimal": ","}, ["column 1"], [[6.7], [8.9]]),
        ("6,7\n8,9\n", {"delimiter": ","}, ["column 1", "column 2"], [[6, 7], [8, 9]]),
        ("0,1\n0.5,1.5\n", {}, ["0", "1"], [[0.5, 1.5]]),
        ("7203,6758\n0.5,1.5\n", {"header": True}, ["7203", "6758"], [[0.5, 1.5]]),
        ("7203,6758\n0.5,1.5\n", {"header": False}, ["column 1", "column 2"], [[7203, 6758], [0.5, 1.5]]),
        ("Date,0700,6758\n2024-01-12,0.5,1.5\n", {}, ["0700", "6758"], [[0.5, 1.5]]),
        ("A,NA\n1,2\nNA,n/a\n3,?\n", {"na_values": "?"}, ["A", "NA"], [[1, 2], [np.nan] * 2, [3, np.nan]]),
        ("A,B,C\n1,x,5%\n2,3,6%\n", {"columns": ["c", "a"]}, ["C", "A"], [[0.05, 1], [0.06, 2]]),
        ("A,B\n1,x\n2,3\n", {"exclude": "B"}, ["A"], [[1], [2]]),
        ("Цена,B\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, ["Цена", "B"], [[1, 2]]),
        ("A\x1b[31m,B\n1,2\n", {}, ["A [31m", "B"], [[1, 2]]),
        ("Date,A\n2024-01-12,2\n2024-01-12,1\n", {"date_column": False}, ["A"], [[2], [1]]),
    ],
)
def test_headers_and_overrides(text, options, names, values, file):
    frame = read_table(file(text), **options)
    assert list(frame.columns) == names
    np.testing.assert_array_equal(frame, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (PLAIN.replace("1240", "12x0"), "Line 3, column 'Nestlé': '12x0' is not a number"),
        (PLAIN.replace("1234.5", "oops"), "Line 2, column 'Nestlé'"),
        ("A,B\noops,1.5\n2,3\n4,5\n", "Line 2, column 'A'"),
        ("A,B\n\noops,1.5\n2,3\n4,5\n", "Line 3, column 'A'"),
        ("A\n1\noops\n2\n", "Line 3, column 'A'"),
        (PLAIN.replace("1240", "inf"), "Line 3.*not a finite number"),
        (PLAIN.replace("1240", "1_240"), "Line 3.*not a number"),
        (PLAIN.replace("1240", "1,240"), "Line 3 has 4 cells"),
        (PLAIN[:-6], "Line 4 has 2 cells"),
        (PLAIN.replace("1240", '"1240'), "Line 3.*quote"),
        (PLAIN.replace("1240", '"12,4"'), "Line 3.*decimal mark"),
        (PLAIN.replace("3.5", "3.5%"), "Line 3.*has a percent sign"),
        ("A\n1%\n2\n3%\n", "Line 3.*has no percent sign"),
        (PLAIN.replace("02-01", "02-30"), "Line 4: '2024-02-30' is not a date"),
        (PLAIN.replace("2024-01-15", ""), "Line 3: '' is not a date"),
        (PLAIN.replace("2024-01-12", "soon"), "Line 2: 'soon' is not a date"),
        (PLAIN.replace("01-15", "01-12"), "2024-01-12 comes with different numbers on lines 2, 3"),
        (PLAIN.replace("Nestlé", "B"), "repeats 'B'"),
        (dated("13/01/2024", "01/14/2024"), "not a date like the others"),
        ("7203,6758\n0.5,1.5\n", "may be a header"),
        ("6,7\n8,9\n", "one number or several"),
        ("<!DOCTYPE html><p>1,2", "HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "encoding"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged"),
        (zipped(a=PLAIN, b=PLAIN), "Unpack it"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_bad_files_are_refused_with_the_cause(content, message, file):
    with pytest.raises(ModelError, match=f"data.csv: .*{message}"):
        read_table(file(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["Z"]}, "names 'Z', but the columns are 'Nestlé', 'B'"),
        ({"exclude": ["b", "nestlé"]}, "leave no column"),
        ({"column": "Z"}, "must name one of"),
        ({"table": 2}, "matches 0 tables"),
        ({"table": 0}, "at least 1"),
        ({"sheet": 1}, "not an Excel workbook"),
        ({"encoding": "klingon"}, "must name a text encoding"),
        ({"encoding": "ascii"}, "Line 1 is not valid ascii"),
        ({"date_format": "%Q"}, "date_format must be"),
        ({"date_column": "When"}, "must name one of"),
        ({"delimiter": ";;"}, "one character"),
        ({"missing": "drop_rows"}, "Did you mean 'drop-rows'"),
    ],
)
def test_bad_overrides(options, message, file):
    with pytest.raises(ModelError, match=message):
        read_table(file(PLAIN), **options)


def test_bad_paths(tmp_path):
    for path, message in [
        (tmp_path / "absent", "No such file"),
        (tmp_path, "Cannot read"),
        (FRAME, "path must be"),
        ([], "path must be"),
    ]:
        with pytest.raises(ModelError, match=message):
            read_table(path)


def test_a_workbook_keeps_stored_numbers_beside_typed_ones(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Only a cover"])
    sheet = book.create_sheet("Prices")
    for row in (
        ["Prices"],
        [],
        [None, "Date", "A", "B"],
        [None, FRAME.index[0], 1.234, "2,5"],
        [None, FRAME.index[1], 7],
    ):
        sheet.append(row)
    book.create_sheet("Other").append([1.5, 2.5])
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(DataWarning, match="Read sheet 'Prices'"):
        frame = read_table(tmp_path / "book.xlsx")
    np.testing.assert_array_equal(frame, [[1.234, 2.5], [7, np.nan]])
    assert frame.index.equals(FRAME.index[:2])
    for wanted in ("other", 3):
        assert read_table(tmp_path / "book.xlsx", sheet=wanted).to_numpy().tolist() == [[1.5, 2.5]]


def test_an_old_workbook_reads_as_in_pandas():
    # Nothing here writes .xls, so this borrows a workbook that statsmodels installs.
    package = Path(pytest.importorskip("statsmodels").__file__).parent
    path = package / "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US/2016-06-29.xls"
    if not path.is_file():
        pytest.skip("this statsmodels ships no sample workbook")
    frame, expected = read_table(path), pd.read_excel(path, index_col=0)
    assert list(frame.index) == list(expected.index) and list(frame) == list(expected)
    np.testing.assert_array_equal(frame, expected)


@pytest.mark.parametrize("stored", [FRAME, FRAME.reset_index(), FRAME[::-1].tz_localize("Asia/Tokyo")])
def test_parquet(stored, tmp_path):
    stored.to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "data.parquet"), FRAME)


@pytest.mark.parametrize(("limit", "size"), [("MOST_BYTES", 20_000), ("MOST_CELLS", 5000)])
def test_the_limits_apply_after_expansion(limit, size, file, tmp_path, monkeypatch):
    frame = pd.DataFrame({"A": [1.5] * 3000, "B": 2.5})
    text = frame.to_csv(index=False)
    frame.to_excel(tmp_path / "data.xlsx", index=False)
    frame.to_parquet(tmp_path / "data.parquet", use_dictionary=False)
    monkeypatch.setattr(_limits, limit, size)
    files = [file(text), file(gzip.compress(text.encode()), "a.gz"), file(zipped(a=text), "a.zip")]
    for path in [*files, tmp_path / "data.xlsx", tmp_path / "data.parquet"]:
        with pytest.raises(ModelError, match="over the limit"):
            read_table(path)
