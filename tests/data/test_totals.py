"""Totals in rows and in columns, wherever they stand."""

import pytest

import robustopt as ro
from robustopt.data import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:Took 'when' as|Left out 1 column")

ROWS = ["12,30", "15,28", "9,35", "11,31", "14,29", "10,33"]
BREAD = [12, 15, 9, 11, 14, 10]
WEEKS = [f"W{week},{row}" for week, row in enumerate(ROWS, 1)]
DAYS = [f"2024-03-0{day},{row}" for day, row in enumerate(ROWS, 1)]


def table(rows):
    return "\n".join(["when,Bread,Milk", *rows])


@pytest.mark.parametrize(
    "rows",
    [
        ["Total,71,186", *WEEKS],
        [*WEEKS, "All weeks,71,186"],
        [*WEEKS[:3], "Subtotal,36,93", *WEEKS[3:]],
        [*WEEKS[:3], "May total,36,93", *WEEKS[3:], "June total,35,93", "Total units,71,186"],
        [*DAYS, "Total units,71,186"],
    ],
)
def test_a_row_of_totals_is_left_out(file, rows):
    with pytest.warns(DataWarning, match="sum of other rows|not data"):
        found = ro.read_table(file(table(rows)))
    assert found["Bread"].tolist() == BREAD
    assert not any("Kept" in note for note in found.attrs["notes"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["Together,71,186", *WEEKS], "first row is the sum"),
        ([*WEEKS, "Together,71,186"], "last row is the sum"),
        (["Total,20,40", *WEEKS], "Kept the row 'Total'"),
        ([*WEEKS[:2], "Subtotal,27,58", *WEEKS[2:4], "Subtotal,20,66", WEEKS[4]], "Kept the row 'Subtotal'"),
    ],
)
def test_a_row_is_kept_if_only_its_name_or_only_its_numbers_are_those_of_a_total(file, rows, message):
    with pytest.warns(DataWarning, match=message):
        assert len(ro.read_table(file(table(rows)))) == 7


def test_one_number_that_adds_up_is_not_enough_to_drop_a_row(file):
    with pytest.warns(DataWarning, match="Kept the row 'ALL'"):
        weights = ro.read_table(file("when,weight\nAAPL,0.1\nABT,0.1\nALL,0.2\nXOM,0.6\n"))
    assert weights["weight"].tolist() == [0.1, 0.1, 0.2, 0.6]


def test_a_total_between_dates_is_refused(file):
    with pytest.raises(ro.ModelError, match=r"Line 5.*if it is a total"):
        ro.read_table(file(table([*DAYS[:3], "Subtotal,36,93", *DAYS[3:]])))


def test_a_total_over_one_key_of_a_long_table_is_left_out(file):
    rows = [
        f"2024-03-0{day},{store},{product},{share * units}"
        for day, row in enumerate(ROWS, 1)
        for store, share in (("North", 1), ("South", 2), ("All", 3))
        for product, units in zip(("Bread", "Milk"), map(int, row.split(",")), strict=True)
    ]
    with pytest.warns(DataWarning, match="Left out 'All"):
        found = ro.read_table(file("\n".join(["date,store,product,quantity", *rows])))
    assert list(found) == ["North Bread", "North Milk", "South Bread", "South Milk"]


def test_a_log_without_quantities_is_doubted(file):
    with pytest.warns(DataWarning, match="no quantity"):
        ro.read_table(file("date,product,price\n2024-03-01,A,2\n2024-03-01,B,3\n2024-03-02,A,2\n2024-03-02,B,3\n"))


def test_a_total_whose_name_is_in_a_later_column_is_doubted(file):
    with pytest.warns(DataWarning) as caught:
        ro.read_table(file("Bread,Milk,when\n12,30,W1\n15,28,W2\n27,58,Subtotal\n9,35,W3\n"))
    assert any("Kept the row 'Subtotal'" in str(warning.message) for warning in caught)
