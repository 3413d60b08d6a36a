"""A random table, in a random dialect and layout, reads back the same or is refused with its cause."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from robustopt.data import _limits, _scan, read_table, write_csv
from robustopt.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.data.DataWarning")

NAMES = ["Nestlé", "BRK.B", "Alpha, Inc", 'Pipe 12"', "S&P 500", "3M Co", "a;b", "Zeta"]
DATES = ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%b %d, %Y"]


def pick(generator, choices):
    return choices[generator.integers(len(choices))]


def random_table(generator):
    rows, names = pick(generator, [4, 30, 150]), generator.permutation(NAMES)[: generator.integers(2, 5)]
    values = generator.normal(0, pick(generator, [1, 50, 5000]), (rows, len(names)))
    values = values.round(pick(generator, [0, 2, 3, 12]))
    values[1:][generator.random((rows - 1, len(names))) < pick(generator, [0, 0.1])] = np.nan
    dates = pd.bdate_range("2019-01-01", periods=rows, name="date") + pd.Timedelta(weeks=int(generator.integers(200)))
    return pd.DataFrame(values, dates.as_unit("us"), list(map(str, names)))


def laid_out(dates, names, cells, generator):
    layout = pick(generator, ["wide", "wide", "long", "across", "own dates"])
    if layout == "long":
        body = [[date, *pair] for date, row in zip(dates, cells, strict=True) for pair in zip(names, row, strict=True)]
        return [["Date", "Ticker", "Value"], *body]
    if layout == "own dates":
        rows = zip(["Date", *dates], [names, *cells], strict=True)
        return [[text for cell in row for text in (date, cell)] for date, row in rows]
    rows = [["Date", *names], *([date, *row] for date, row in zip(dates, cells, strict=True))]
    return list(map(list, zip(*rows, strict=True))) if layout == "across" else rows


def written(frame, generator):
    """The file's bytes, and the options that settle whatever it leaves open."""
    decimal, gap, spelling = pick(generator, ".,"), pick(generator, ["", "NA", "#N/A", "null"]), pick(generator, DATES)
    grouping = pick(generator, ["", "", ","])
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    frame = frame[:: pick(generator, [1, -1])]
    cells = [
        [gap if np.isnan(value) else format(value, grouping).removesuffix(".0").translate(marks) for value in row]
        for row in frame.to_numpy().tolist()
    ]
    rows = laid_out(frame.index.strftime(spelling), list(frame), cells, generator)
    if generator.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    if generator.random() < 0.3:
        rows.insert(
            generator.integers(2, len(rows)), pick(generator, [[], [""] * len(rows[0]), ["# checked"], rows[0]])
        )
    rows = pick(generator, [[], [["Report for 2024"], []], [["Exported:", "2024-03-01"], []]]) + rows
    rows += pick(generator, [[], [[], ["Source: the bank"]]])
    text = io.StringIO()
    quoting, ending = pick(generator, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(generator, ["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=pick(generator, ",;\t|"), quoting=quoting, lineterminator=ending).writerows(rows)
    content = text.getvalue().encode(pick(generator, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, {"decimal": decimal, "dayfirst": spelling.startswith("%d")}


@pytest.mark.parametrize("seed", range(120))
def test_a_random_file_reads_back(seed, file):
    generator = np.random.default_rng(seed)
    expected = random_table(generator)
    content, settled = written(expected, generator)
    try:
        frame = read_table(file(content))
    except ModelError as error:
        assert " may be " in str(error) and any(f"{name}=" in str(error) for name in settled)
        frame = read_table(file(content), **settled)
    if any("Read dots as decimal marks" in note for note in frame.attrs["notes"]):
        frame = read_table(file(content), **settled)
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, check_freq=False)


@pytest.mark.parametrize("seed", range(10))
def test_the_scan_counts_cells_as_the_csv_module_does(seed, monkeypatch):
    monkeypatch.setattr(_scan, "_PIECE", 64)
    generator = np.random.default_rng(seed)
    lines = ["".join(generator.choice(list('1a,,"" '), generator.integers(1, 12))) for _ in range(100)]
    found = _scan.scan("".join(f"{line}\n" for line in lines).encode(), ",")
    regular = np.flatnonzero(~found.irregular)
    assert len(regular) > 10
    for place in regular:
        reader = csv.reader([f"{lines[place]}\n", "next\n"], skipinitialspace=True)
        assert len(next(reader)) == found.widths[place] and reader.line_num == 1


DEEP = 1500


def long_file(line, delimiter=",", others="2.5"):
    """A file of 2,000 days with one odd line, far from both ends. `{}` in it stands for its date."""
    dates = pd.date_range("2000-01-01", periods=2000).strftime("%Y-%m-%d")
    lines = ["Date,A,B", *(f"{date},{others},7" for date in dates)]
    lines = [text.replace(",", delimiter) for text in lines]
    lines[DEEP - 1] = line.format(dates[DEEP - 2])
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{},2.5x,7", "not a number"),
        ("{},True,7", "not a number"),
        ("{},1e999,7", "not a finite number"),
        ("{},2.5%,7", "has a percent sign"),
        ('{},"2,5",7', "decimal mark"),
        ("{},2,5,7", "has 4 cells"),
        ('{},\t"2,5",7', "has 4 cells"),
        ("{},2.5", "has 2 cells"),
        ('{},"2.5,7', "quote is not closed"),
        ("2004-02-30,2.5,7", "not a date"),
        ("2004-13-01,2.5,7", "not a date"),
        ("{}x,2.5,7", "not a date"),
        ("today,2.5,7", "not a date"),
        (",2.5,7", "not a date"),
        ("Total,2.5,7", "not a date"),
    ],
)
def test_an_oddity_far_down_is_refused(line, message, file):
    with pytest.raises(ModelError, match=message) as caught:
        read_table(file(long_file(line)))
    assert f"Line {DEEP}" in str(caught.value)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ('{},"1,234.5",7', 1234.5),
        ("{},(3),7", -3),
        ("{},n.a.,7", np.nan),
        ("{},−1,7,,", -1),
        ("{} 00:00,4,7", 4),
        ('{},"4\n",7', 4),
        ("{},12345678901234567890123,7", 12345678901234567890123.0),
        ("\n# a remark, 1, 2\nDate,A,B\n{},4,7", 4),
    ],
)
def test_another_spelling_far_down_is_read(line, value, file):
    frame = read_table(file(long_file(line)))
    np.testing.assert_array_equal(frame["A"], np.insert(np.full(1999, 2.5), DEEP - 2, value))
    assert (frame["B"] == 7).all() and (np.diff(frame.index) == np.timedelta64(1, "D")).all()


def test_a_decimal_mark_far_down_holds_for_the_whole_table(file):
    assert read_table(file(long_file("{};3;7,5", ";", "1.234"))).iloc[0, 0] == 1234
    assert read_table(file(long_file('{},3,"7,5"', ",", "1.234"))).iloc[0, 0] == 1234
    assert read_table(file(long_file("{};3;7.5", ";", "1.234"))).iloc[0, 0] == 1.234
    with pytest.raises(ModelError, match=f"Line {DEEP}: '1.234' may be"):
        read_table(file(long_file("{};1.234;7", ";", "2")))


def test_a_second_table_far_down_is_not_joined_to_the_first(file):
    path = file(long_file("\nDate,10Y,2Y\n{},1,2"))
    assert len(read_table(path)) == DEEP - 2 and list(read_table(path, table=2)) == ["10Y", "2Y"]


def test_written_numbers_of_any_size_read_back_exactly(tmp_path):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(5000, 3)) * 10.0 ** generator.integers(-300, 300, (5000, 3)))
    write_csv(frame.add_prefix("S"), tmp_path / "out.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "out.csv"), frame)


def test_a_long_table_is_refused_before_it_is_widened_past_the_limit(file, monkeypatch):
    monkeypatch.setattr(_limits, "MOST_CELLS", 1000)
    dates = pd.date_range("2000-01-01", periods=100)
    with pytest.raises(ModelError, match="over the limit"):
        read_table(file(pd.DataFrame({"ticker": [f"S{row}" for row in range(100)], "close": 2.5}, dates).to_csv()))
