"""Exports whose columns are not simply one series each."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from robustopt.data import DataWarning, read_returns, read_table
from robustopt.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.data.DataWarning")
NAN = np.nan


def check(frame, expected):
    assert list(frame) == list(expected)
    np.testing.assert_allclose(frame.T, list(expected.values()), rtol=1e-12)


def days(frame):
    return list(frame.index.strftime("%m-%d"))


OWN_DATES = """\
2024-03-04,100,2024-03-04,50
2024-03-05,102,2024-03-06,51
2024-03-06,101,2024-03-07,52
2024-03-07,103,,
"""


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,Date,B\n" + OWN_DATES,
        "Date,A,Date.1,B\n" + OWN_DATES,
        "A date,A,B date,B\n" + OWN_DATES,
        ",A,,B\n" + OWN_DATES,
        "A,,B,\n" + OWN_DATES,
        "A,,B,\nDate,Close,Date,Close\n" + OWN_DATES,
        "A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n" + OWN_DATES.replace(",2024", ",,2024").replace("3,,", "3,,,"),
        "Date,A,Date,B\n"
        + OWN_DATES.replace("2024-03-0", "4535")
        .replace("45357", "45358")
        .replace("45356", "45357")
        .replace("45355", "45356")
        .replace("45354", "45355"),
        "Date,A,Date,B\n2024-03-07,103,2024-03-07,52\n2024-03-06,101,2024-03-06,51\n"
        "2024-03-05,102,2024-03-04,50\n2024-03-04,100,#N/A,#N/A\n",
    ],
    ids=range(9),
)
def test_each_asset_keeps_its_own_dates(text, file):
    frame = read_returns(file(text))
    check(frame, {"A": [0.02, 101 / 102 - 1, 103 / 101 - 1], "B": [NAN, NAN, 52 / 51 - 1]})
    assert days(frame) == ["03-05", "03-06", "03-07"]


def test_the_longest_series_settles_the_order_of_day_and_month(file):
    text = "Date,A,Date,B\n11/03/2024,1,11/03/2024,4\n12/03/2024,2,12/03/2024,5\n13/03/2024,3,,\n"
    check(read_table(file(text)), {"A": [1, 2, 3], "B": [4, 5, NAN]})


def test_a_price_without_its_date_is_refused(file):
    with pytest.raises(ModelError, match="Line 5: '' is not a date"):
        read_returns(file("Date,A,Date,B\n" + OWN_DATES.replace("103,,", "103,,53")))


def test_a_second_date_of_the_same_row_is_no_calendar(file):
    frame = read_table(file("Order date,A,Ship date,B\n" + OWN_DATES.replace("103,,", "103,2024-03-09,53")))
    check(frame, {"A": [100, 102, 101, 103], "B": [50, 51, 52, 53]})


FIELDS = """\
"","A.Open","A.Close","A.Volume","A.Adjusted","A.rsi","B.Open","B.Close","Gold"
"2024-03-04",99,100,52000,50,70,19,20,12.5
"2024-03-05",100,102,61000,51,30,20,21,12.0
"""


def test_fields_beside_other_columns(file):
    with pytest.warns(DataWarning, match="'Gold' as assets"):
        check(read_returns(file(FIELDS)), {"A": [0.02], "B": [0.05], "Gold": [-0.04]})
    with pytest.warns(DataWarning, match="Left out 'Gold'"):
        check(read_returns(file(FIELDS), column="open"), {"A": [1 / 99], "B": [1 / 19]})
    check(read_returns(file(FIELDS), columns=["A.Open", "b"]), {"A.Open": [1 / 99], "B": [0.05]})
    assert read_table(file(FIELDS)).shape == (2, 8)


def test_a_bar_with_many_indicators_is_one_asset(file):
    text = "Date,Open,High,Low,Close,a,b,c,d,e\n2024-03-04,9,11,8,10,1,2,3,4,5\n2024-03-05,10,12,9,11,5,4,3,2,1\n"
    check(read_returns(file(text, "X.csv")), {"X": [0.1]})


BARS = [(100, 104, 99, 103), (103, 105, 100, 101), (101, 108, 101, 106), (106, 107, 102, 104)]


@pytest.mark.parametrize(
    ("header", "line", "step"),
    [
        ("", "{t:%Y.%m.%d,%H:%M},{o},{h},{l},{c},4100", "D"),
        ("", "{t:%Y.%m.%d,%H:%M},{o},{h},{l},{c},4100", "h"),
        ("", "{t:%Y%m%d %H%M%S};{o},0;{h},0;{l},0;{c},0;0", "min"),
        ("", "{s}000,{o},{h},{l},{c},84.1,{s}999,556.1,38,42.5,280.2,0", "D"),
        ("", "{s}000000,{o},{h},{l},{c},84.1", "h"),
        ("", "{s},{l},{h},{o},{c},84.1", "min"),
        ("", "{s},{o},{c},{h},{l},84.1", "D"),
        (
            "open_time,open,high,low,close,volume,close_time,a,b,c,d,e\n",
            "{s}000,{o},{h},{l},{c},8,{s}999,1,2,3,4,0",
            "h",
        ),
        (
            "<DATE>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<SPREAD>\n",
            "{t:%Y.%m.%d}\t{o}\t{h}\t{l}\t{c}\t4,100\t2",
            "D",
        ),
        ("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>\n", "X,60,{t:%Y%m%d,%H%M%S},{o},{h},{l},{c}", "h"),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("order", [1, -1])
def test_bars_are_one_asset(header, line, step, order, file):
    times = pd.date_range("2024-03-04", periods=4, freq=step)
    rows = [
        line.format(t=time, s=int(time.timestamp()), **dict(zip("ohlc", bar, strict=True)))
        for time, bar in zip(times, BARS, strict=True)
    ]
    frame = read_returns(file(header + "\n".join(rows[::order]), "X.csv"))
    check(frame, {"X": [101 / 103 - 1, 106 / 101 - 1, 104 / 106 - 1]})
    assert list(frame.index) == list(times[1:])


def test_four_assets_without_a_header_are_no_bars(file):
    walks = np.exp(np.random.default_rng(0).normal(0, 0.002, (20, 4)).cumsum(axis=0))
    prices = pd.DataFrame([100, 106, 97, 103] * walks, pd.bdate_range("2024-03-04", periods=20))
    np.testing.assert_allclose(read_returns(file(prices.to_csv(header=False))), prices.pct_change()[1:])


TERMINAL = [
    ["Start Date", "3/4/2024", ""],
    ["End Date", "3/15/2024", ""],
    ["", "", ""],
    ["", "A US Equity", "B US Equity"],
    ["", "Last Price", "Last Price"],
    ["Dates", "PX_LAST", "PX_LAST"],
    ["3/12/2024", 100, "#N/A N/A"],
    ["3/13/2024", 102, 50],
    ["3/14/2024", 51, "#N/A Field Not Applicable"],
]


@pytest.mark.parametrize("reader", [read_table, read_returns])
@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("rows", [TERMINAL, TERMINAL[:2] + TERMINAL[3:], TERMINAL[3:]], ids=range(3))
def test_a_terminals_sheet(reader, width, rows, file, tmp_path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row[:width])
    book.save(tmp_path / "book.xlsx")
    columns = [[100, 102, 51], [NAN, 50, NAN]] if reader is read_table else [[0.02, -0.5], [NAN, NAN]]
    for path in (file("\n".join(",".join(map(str, row[:width])) for row in rows)), tmp_path / "book.xlsx"):
        check(reader(path), dict(zip(TERMINAL[3][1:width], columns, strict=False)))


def test_a_terminals_sheet_with_several_fields(file):
    text = ",A,,B,\n,Last Price,Volume,Last Price,Volume\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME\n"
    check(read_returns(file(text + "2024-03-04,10,5,20,7\n2024-03-05,11,9,19,1\n")), {"A": [0.1], "B": [-0.05]})


DEMAND = {"Bread": [12, 15, 9, 14, 20], "Milk": [30, 28, 35, 31, 27]}
SUMS = [42, 43, 44, 45, 47]


def with_column(name, cells, place=2, dated=True):
    frame = pd.DataFrame(DEMAND, pd.date_range("2024-03-04", periods=5, name="Date"))
    frame.insert(place, name, cells)
    return frame.to_csv(index=dated)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Total", SUMS),
        ("Grand total (units)", SUMS),
        ("ALL", SUMS),
        ("Gesamt", SUMS),
        ("Fiscal year", [2024] * 5),
        ("Week", [10] * 5),
        ("day_of_week", [0, 1, 2, 3, 4]),
        ("Row", [1, 2, 3, 4, 5]),
        ("No.", [101, 102, 103, 104, 105]),
        ("#", [5, 4, 3, 2, 1]),
        ("store", [7] * 5),
    ],
)
def test_a_column_that_is_no_product(name, cells, dated, file):
    for place in (0, 2):
        path = file(with_column(name, cells, place, dated))
        with pytest.warns(DataWarning, match="Left out"):
            check(read_table(path), DEMAND)
        check(read_table(path, exclude=name), DEMAND)
        check(read_table(path, columns=[name]), {name: cells})


@pytest.mark.parametrize(
    ("name", "cells", "doubt"),
    [("Total", [5, 9, 2, 7, 7], "not the sum"), ("Both", SUMS, "is the sum"), ("Pos", [1, 2, 3, 4, 5], "number the")],
)
def test_a_doubtful_column_is_kept_with_a_warning(name, cells, doubt, file):
    with pytest.warns(DataWarning, match=f"Kept '{name}'.*{doubt}"):
        check(read_table(file(with_column(name, cells))), DEMAND | {name: cells})


def test_a_total_row_without_a_name_is_announced(file):
    with pytest.warns(DataWarning, match="last row is the sum"):
        assert len(read_table(file(pd.DataFrame(DEMAND).to_csv(index=False) + "70,151\n"))) == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["DAY", "YEAR", "VOL", "T", "ALL", "Total Bond Market"])
def test_tickers_that_sound_like_something_else_stay(name, file):
    assert list(read_returns(file(with_column(name, [20.5, 20.7, 20.1, 20.2, 20.9])), exclude="Bread")) == [
        "Milk",
        name,
    ]


@pytest.mark.parametrize("name", ["Volume", "A Volume", "Vol.", "MarketCap"])
def test_a_volume_is_no_asset(name, file):
    path = file(f"Date,A,B,{name}\n2024-03-04,100,50,52000\n2024-03-05,102,49,53000\n")
    with pytest.warns(DataWarning, match="no price and no return"):
        check(read_returns(path), {"A": [0.02], "B": [-0.02]})
    assert name in read_table(path)


@pytest.mark.parametrize(
    ("names", "cells", "last"),
    [
        ("Year,Quarter", ["2023,3", "2023,4", "2024,1"], pd.Timestamp("2024-03-31")),
        ("Jahr,Monat", ["2023,11", "2023,12", "2024,1"], pd.Timestamp("2024-01-31")),
        ("Date,Hour", ["2024-03-04,22", "2024-03-04,23", "2024-03-04,24"], pd.Timestamp("2024-03-05")),
        ("Year,Month", ["2023,Nov", "2023,Dec", "2024,Jan"], pd.Timestamp("2024-01-31")),
        ("Year,Day", ["2023,5", "2023,6", "2023,7"], 2),
        ("Year,Week", ["2023,52", "2023,53", "2024,1"], 2),
        (",Week", ["45355,10", "45356,10", "45357,10"], pd.Timestamp("2024-03-06")),
    ],
)
def test_dates_in_parts(names, cells, last, file):
    frame = read_table(file(f"{names},A\n" + "".join(f"{cell},{row + 7}\n" for row, cell in enumerate(cells))))
    check(frame, {"A": [7, 8, 9]})
    assert frame.index[-1] == last


ROWS = "Bread,12,15,9\nMilk,30,28,35\n"
TURNED = {"Bread": [12, 15, 9], "Milk": [30, 28, 35]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,d_1,d_2,d_3\n" + ROWS, {}),
        ("Name,Week 1,Week 2,Week 3\n" + ROWS, {}),
        (",Nov,Dec,Jan\n" + ROWS, {}),
        ("Product,1,2,3\n" + ROWS, {}),
        ("Name,2021,2022,2023\n" + ROWS, {}),
        ("Name,202311,202312,202401\n" + ROWS, {}),
        ("Month,Jan-24,Feb-24,Mar-24\n" + ROWS + "Total,42,43,44\n", {}),
        ("Name,FY2023,FY2022,FY2021\nBread,9,15,12\nMilk,35,28,30\n", {}),
        ("Shop,Product,Price,Jan,Feb,Mar,Total\nX,Bread,2.5,12,15,9,36\nX,Milk,1,30,28,35,93\n", {}),
        ("Source,Bank\n\nName,Unit,2024-03-04,2024-03-05,2024-03-06\nBread,kg,12,15,9\nMilk,l,30,28,35\n", {}),
        ("Code,Name,Jan,Feb,Mar\nb,Bread,12,15,9\nm,Milk,30,28,35\n", {"names": "name"}),
        ("Name,early,mid,late,Total\nBread,12,15,9,36\nMilk,30,28,35,93\n", {"transpose": True}),
        (ROWS, {"transpose": True}),
    ],
    ids=range(13),
)
def test_series_in_rows(text, options, file):
    check(read_table(file(text), **options), TURNED)


def test_rows_with_several_keys_and_prices_in_rows(file):
    text = "store,item,W1,W2,W3\n1,1,5,6,7\n1,2,8,9,4\n2,1,3,2,1\n"
    expected = {"store 1 item 1": [5, 6, 7], "store 1 item 2": [8, 9, 4], "store 2 item 1": [3, 2, 1]}
    check(read_table(file(text)), expected)
    assert list(read_table(file("Name,Jan,Feb,Mar\n" + ROWS + ",1,2,3\n"))) == ["Bread", "Milk", "column 3"]
    text = 'Ticker;06.03.2024;05.03.2024;04.03.2024\nA;"1.210,0";1100;1000\nB;49;;50\n'
    check(read_returns(file(text)), {"A": [0.1, 0.1], "B": [NAN, NAN]})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,d_1,d_2,d_3\n" + ROWS, {"transpose": False}),
        ("Name,2024-03-04,2024-03-05,2024-03-06\n" + ROWS, {"transpose": False}),
        ("scenario,d_1,d_2,d_3\n" + ROWS, {}),
        ("Name,S1,S2,S3\n" + ROWS, {}),
        ("Name,M1,M2,M3\n" + ROWS, {}),
        ("Date,Jan,Feb,Mar\n2024-03-04,12,15,9\n2024-03-05,30,28,35\n", {}),
        ("Year,Jan,Feb,Mar\n2023,12,15,9\n2024,30,28,35\n", {}),
    ],
    ids=range(7),
)
def test_rows_that_stay_rows(text, options, file):
    assert read_table(file(text), **options).to_numpy().tolist() == list(TURNED.values())


def grid(header):
    rows = (f"2024-03-0{day},{a},{b},{100 * a + 10 * b + day}" for a in (1, 2) for b in (1, 2) for day in (4, 5, 6))
    return header + "\n" + "\n".join(rows)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("store", "item", {}),
        ("plant", "size", {}),
        ("store_nbr", "family", {"date_column": "date"}),
        ("a", "b", {"names": ["a", "b"], "values": "sales"}),
    ],
)
def test_a_long_table_with_two_numeric_keys(first, second, options, file):
    expected = {
        f"{first} {a} {second} {b}": [100 * a + 10 * b + day for day in (4, 5, 6)] for a in (1, 2) for b in (1, 2)
    }
    check(read_table(file(grid(f"date,{first},{second},sales")), **options), expected)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("week,product,demand\n2,Bread,15\n1,Bread,12\n3,Bread,9\n1,Milk,30\n2,Milk,28\n3,Milk,35\n", {}),
        ("Year,Week,sku,qty\n2024,1,Bread,9\n2023,9,Bread,12\n2023,52,Bread,15\n"
         "2024,1,Milk,35\n2023,9,Milk,30\n2023,52,Milk,28\n", {}),
        ("kind,n\nBread,12\nMilk,30\nBread,15\nMilk,28\nBread,9\nMilk,35\n", {"names": "kind"}),
        ("id,date,item_id,item_name,group,price,units\n" + "".join(
            f"{3 * code + day},2024-03-0{day + 1},0{code},{name},food,2.5,{units}\n"
            for code, name in enumerate(TURNED) for day, units in enumerate(TURNED[name])), {}),
    ],
    ids=range(4),
)  # fmt: skip
def test_other_long_tables(text, options, file):
    check(read_table(file(text), **options), TURNED)


def test_a_long_table_of_securities(file):
    text = "PERMNO,date,PRC,RET\n10107,20240304,5,0.01\n10107,20240305,6,-0.02\n593,20240305,7,0.03\n"
    check(read_returns(file(text)), {"10107": [0.01, -0.02], "593": [NAN, 0.03]})
    check(read_returns(file(text), absent=0), {"10107": [0.01, -0.02], "593": [0, 0.03]})
    text = "date,ticker,close\n2024-03-04,0700,10\n2024-03-04,NA,20\n2024-03-05,0700,11\n2024-03-05,NA,-1\n"
    with pytest.raises(ModelError, match=r"Line 5 \(2024-03-05\), column 'NA': the price -1"):
        read_returns(file(text))


def test_a_long_table_with_a_row_for_each_field(file):
    rows = [("A", "Open", 9, 8), ("A", "Close", 10, 11), ("B", "Open", 19, 17), ("B", "Close", 20, 19)]
    lines = (f"2024-03-0{4 + day},{row[0]},{row[1]},{row[2 + day]}\n" for row in rows for day in (0, 1))
    check(read_returns(file("date,ticker,field,value\n" + "".join(lines))), {"A": [0.1], "B": [-0.05]})


LOG = """\
date,product,quantity
2024-03-04,Bread,12
2024-03-04,Cake,2
2024-03-05,Bread,15
2024-03-07,Bread,9
2024-03-07,Cake,1
"""
SOLD = {"Bread": [12, 15, 0, 9], "Cake": [2, 0, 0, 1]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LOG, {}),
        (LOG.replace("Bread,15", "Bread,10\n2024-03-05,Bread,5"), {}),
        (LOG.replace("05,Bread", "05,BREAD"), {}),
        (LOG.replace("product", "kind").replace("Bread,15", "Bread,10\n2024-03-05,Bread,5"), {}),
        (LOG.replace(",Bread", " 09:17,Bread").replace(",Cake", " 11:02,Cake"), {}),
        (LOG.replace("quantity", "n") + "2024-03-05,Cake,0\n", {"absent": 0}),
        ("order_id,date,customer,product,quantity,price\n1,2024-03-04,Ann,Bread,7,2\n2,2024-03-04,Bo,Bread,5,2\n"
         "3,2024-03-04,Bo,Cake,2,9\n4,2024-03-05,Cy,Bread,15,2\n"
         "5,2024-03-07,Di,Bread,9,2\n6,2024-03-07,Ed,Cake,1,9\n", {}),
    ],
    ids=range(7),
)  # fmt: skip
def test_a_sales_log_counts_what_it_omits_as_zero(text, options, file):
    with pytest.warns(DataWarning, match="1 date without any row, such as 2024-03-06, to be 0"):
        check(read_table(file(text), **options), SOLD)


@pytest.mark.parametrize(
    ("text", "options"),
    [(LOG, {"absent": NAN}), (LOG.replace("quantity", "price"), {}), (LOG.replace("product", "ticker"), {})],
)
def test_other_tables_leave_what_they_omit_missing(text, options, file):
    check(read_table(file(text), **options), {"Bread": [12, 15, 9], "Cake": [2, NAN, 1]})


def test_a_listed_gap_is_not_a_zero(file):
    check(read_table(file(LOG.replace("Cake,1", "Cake,NA"))), SOLD | {"Cake": [2, 0, 0, NAN]})


@pytest.mark.parametrize("step", ["B", "W-MON", "MS", "ME"])
def test_a_log_of_one_product_keeps_its_calendar(step, file):
    sales = pd.Series(
        np.arange(30.0) % 7 + 2, pd.date_range("2024-03-04", periods=30, freq=step, name="date"), name="qty"
    )
    path = file(sales.drop(sales.index[[3, 17]]).to_csv())
    with pytest.warns(DataWarning, match="passes over 2 dates.*--absent 0"):
        assert len(read_table(path)) == 28
    sales.iloc[[3, 17]] = 0
    assert read_table(path, absent=0)["qty"].to_dict() == sales.to_dict()


def test_the_advice_on_a_repeated_date_leads_to_the_right_table(file):
    path = file("date,quantity\n2024-03-04,2\n2024-03-04,3\n2024-03-05,4\n")
    with pytest.raises(ModelError, match=r"lines 2, 3.*--names.*--absent 0") as caught:
        read_table(path)
    assert "date_column" not in str(caught.value)
    check(read_table(path, absent=0), {"quantity": [5, 4]})
    with pytest.warns(DataWarning, match="Read 'item' as a series.*--names"):
        read_table(file(grid("date,store,item,sales")), date_column=False)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (grid("date,store,item,sales"), {"names": "store"}, "for '1' on lines 2, 5.*--names"),
        (grid("date,store,item,sales"), {"names": "shop"}, "must name one of 'store', 'item', 'sales'"),
        ("date,item,a,b\n2024-03-04,x,1,2\n2024-03-04,y,3,4\n", {}, "pick one of 'a', 'b' with values="),
        (LOG.replace("05,Bread", "05,"), {}, "Line 4 has no name in the column 'product'"),
        ("Product,Jan,Feb,Mar\n" + ROWS + "Milk,1,2,3\n", {}, "Line 4 repeats the series 'Milk'"),
        ("Product,Jan,Feb,Mar\n" + ROWS.replace("28", "2x"), {}, "Line 3, column 'Milk': '2x'"),
        (LOG, {"absent": "none"}, "must be a number"),
        (LOG, {"transpose": "yes"}, "must be True, False or None"),
        (LOG, {"values": "quantity", "column": "quantity"}, "not both"),
    ],
    ids=range(9),
)
def test_refusals(text, options, message, file):
    with pytest.raises(ModelError, match=message):
        read_table(file(text), **options)
