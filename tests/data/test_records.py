"""Tables of records: holdings, facts about assets, products."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from robustopt.data._records import numbers, read_records
from robustopt.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.data.DataWarning")

BROKER = """\
"Positions for account Individual ...123 as of 09:41 PM ET, 2024/03/08"

"Symbol","Description","Quantity","Price","Market Value","Gain %",
"ALPHA"," Alpha, Inc. ","1,500","$100.00","$150,000.00","2.5%",
"0700","Beta Ltd","-40","$500.00","($20,000.00)","N/A",
"Cash & Cash Investments","--","--","--","$1,234.50","--",
"Account Total","--","--","--","$131,234.50","--",

The data here is for information only, and is no advice, offer or solicitation.
"Date downloaded 03/08/2024 9:41 PM ET"
"""
FACTS = "ticker,sector\nALPHA,Energy\nBETA,Real Estate\nGAMMA,\n"


def test_a_brokers_export(file):
    frame = read_records(file(BROKER))
    assert list(frame) == ["Symbol", "Description", "Quantity", "Price", "Market Value", "Gain %"]
    assert frame["Symbol"].to_dict() == {4: "ALPHA", 5: "0700", 6: "Cash & Cash Investments"}
    assert frame.at[4, "Description"] == "Alpha, Inc."
    np.testing.assert_array_equal(numbers(frame, "Quantity"), [1500, -40, np.nan])
    np.testing.assert_array_equal(numbers(frame, "Gain %"), [0.025, np.nan, np.nan])
    assert numbers(frame, "Market Value").to_dict() == {4: 150_000, 5: -20_000, 6: 1234.5}
    notes = " ".join(frame.attrs["notes"])
    assert "(line 1)" in notes and "total on line 7" in notes and "lines 9, 10" in notes


@pytest.mark.parametrize(
    "content",
    [
        FACTS,
        FACTS.encode("utf-16"),
        FACTS.replace(",", ";") + "\nSource: a bank, its clients, and others\n",
        FACTS.replace(",", "\t").replace("BETA", "\nBETA"),
        "Sectors,\nAs of:,2024-03-08\n,\n" + FACTS,
        "# from, the bank\n" + FACTS.replace("BETA", "ticker,sector\nBETA"),
    ],
    ids=range(6),
)
def test_a_table_without_numbers(content, file):
    expected = {"ticker": ["ALPHA", "BETA", "GAMMA"], "sector": ["Energy", "Real Estate", ""]}
    assert read_records(file(content)).to_dict("list") == expected


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("Account;Joint\nCurrency;EUR\n\n", ""),
        ("Item;;Money\n", "Summe;;3\n"),
        ("", "\nDate;Trade;Name;Amount\n2024-03-04;Buy;Brot;5\n"),
    ],
)
def test_decimal_commas_between_other_text(above, below, file):
    frame = read_records(file(f"{above}Name;Stock;Price\nBrot;1.200;2,5\nMilch;30;0,99 €\n{below}"))
    assert numbers(frame, "Stock").tolist() == [1200, 30] and numbers(frame, "Price").tolist() == [2.5, 0.99]


def test_stored_numbers_need_no_decimal_mark(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Products"], [], ["name", "cost"], ["Bread", 1.234], ["Milk", "2,5"], ["Eggs"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    np.testing.assert_array_equal(numbers(read_records(tmp_path / "book.xlsx"), "cost"), [1.234, 2.5, np.nan])
    pd.DataFrame({"name": ["Bread", "Eggs"], "cost": [1.234, None]}).to_parquet(tmp_path / "a.parquet")
    assert read_records(tmp_path / "a.parquet").to_dict("list") == {"name": ["Bread", "Eggs"], "cost": ["1.234", ""]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,cost\nBread,2\nMilk,ask\n", r"Line 3, column 'cost': 'ask' is not a number\.$"),
        ('name,cost\nBread,"1,234"\n', "Line 2: '1,234' may be 1234 or 1.234"),
        ("name,cost\nBread,2\nMilk,1,234.5\n", "Line 3 has 3 cells"),
        ("cost,cost\n1,2\n", "repeats 'cost'"),
        ("name,cost\n", "row of names with records"),
        ("Bread,2\nMilk,3\n", "row of names with records"),
        ("", "row of names with records"),
    ],
)
def test_refusals_name_the_cause(text, message, file):
    with pytest.raises(ModelError, match=message):
        numbers(read_records(file(text)), "cost")
