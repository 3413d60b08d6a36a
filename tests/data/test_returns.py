import numpy as np
import pandas as pd
import pytest

from robustopt.data import DataWarning, handle_missing, read_returns, read_table, write_csv
from robustopt.data._prices import last_prices
from robustopt.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.data.DataWarning")

DAYS = pd.bdate_range("2024-01-15", periods=61, name="Date")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (60, 2)), DAYS[1:], ["A", "B"])
PRICES = 50 * (1 + RETURNS).reindex(DAYS, fill_value=1).cumprod()
LIBRARY = """Made from the 202311 database.
Missing data are indicated by -99.99 or -999.

  Value Weighted -- Monthly
,Food ,Soda
192607,   2.37, -99.99
192608,  -2.23,   1.50

  Value Weighted -- Annual
,Food ,Soda
1927,  30.50, -12.00
1928,  -8.00,   4.00

Copyright 2023
"""


def series(*values, name="A"):
    return pd.DataFrame({name: values}, DAYS[: len(values)]).to_csv()


@pytest.mark.parametrize(
    ("stored", "options", "note"),
    [
        (PRICES, {}, "as prices"),
        (PRICES / 100, {"kind": "prices"}, ""),
        (RETURNS, {}, "fractional"),
        (100 * RETURNS, {}, "percentage"),
        (RETURNS.map(lambda value: f"{100 * value}%"), {"unit": "percent"}, "percent signs"),
        (1 + RETURNS, {"unit": "gross"}, ""),
        (np.log1p(RETURNS), {"unit": "log"}, ""),
        (
            pd.concat({"Open": PRICES + 1, "Close": PRICES + 2, "Adj Close": PRICES}, axis=1),
            {},
            "'Adj Close'",
        ),
        (pd.concat({"Open": PRICES, "Close": PRICES + 2}, axis=1).swaplevel(axis=1), {"column": "open"}, ""),
        (pd.concat([PRICES.add_suffix(".Close"), PRICES.add_suffix(".Volume") * 0], axis=1), {}, "'Close'"),
        (PRICES.stack().rename("Close").rename_axis(["Date", "Symbol"]), {}, "each value of 'Symbol'"),
    ],
)
def test_every_form_gives_the_same_returns(stored, options, note, file):
    frame = read_returns(file(stored.to_csv()), **options)
    assert list(frame.index) == list(RETURNS.index) and list(frame.columns) == ["A", "B"]
    np.testing.assert_allclose(frame, RETURNS, atol=1e-14)
    assert note in " ".join(frame.attrs["notes"])


def test_one_asset_is_named_after_its_file(file):
    text = "DATE,OPEN,CLOSE,VOLUME\n2024-01-15,1,0.5,0\n2024-01-16,2,0.25,3M\n"
    assert read_returns(file(text, "BRK.B.csv")).to_dict("list") == {"BRK.B": [-0.5]}


def test_tickers_that_look_like_fields_stay_assets(file):
    assert list(read_returns(file(PRICES.set_axis(["LOW", "OPEN"], axis=1).to_csv()))) == ["LOW", "OPEN"]


def test_rows_without_dates_stay_in_order(file):
    frame = read_returns(file("A,B\n100,20\n110,19\n99,19\n"))
    np.testing.assert_allclose(frame, [[0.1, -0.05], [-0.1, 0]])
    assert list(frame.index) == [0, 1] and "no dates" in frame.attrs["notes"][0]


def test_a_file_of_several_tables(file):
    with pytest.warns(DataWarning, match="table 1 of 2, 'Value Weighted -- Monthly'"):
        frame = read_returns(file(LIBRARY))
    np.testing.assert_allclose(frame, [[0.0237, np.nan], [-0.0223, 0.015]])
    for wanted in (2, "2", "annual"):
        assert read_returns(file(LIBRARY), table=wanted).loc["1927-12-31", "Food"] == 0.305
    with pytest.raises(ModelError, match="matches 2 tables"):
        read_returns(file(LIBRARY), table="weighted")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (series(100, 101, 0, 102), r"Line 4 \(2024-01-17\), column 'A': the price 0 is not positive"),
        (series(100, 101, -5, 102, 103), "Line 4 .*the price -5"),
        (series(0.01, -0.02, -1.5, 0.01, 0.02), "Line 4 .*return of -150%"),
        (series(0.2, -0.3, 0.25), "may be 0.25% or 25.0%"),
        (series(0.02, -0.03, 0.01, name="Return (%)"), "--unit percent"),
        (series(0.02, -0.03, 0.01, name="log_return"), "--unit log"),
        (series(0.01, 0.03, 0.02), "--kind returns"),
        (series(6, 12, 3, 0, 9), "read_table"),
        (series(100, name="Close"), "two rows of prices"),
        ((1 + RETURNS).to_csv(), "--unit gross"),
        ((RETURNS * [1, 100]).to_csv(), "'B' seems to be in percent, but 'A' in fractions"),
        (RETURNS.assign(B=PRICES["B"]).to_csv(), "'B' seems to hold prices, but 'A' returns"),
    ],
    ids=range(12),
)
def test_doubt_stops_the_reading(text, message, file):
    with pytest.raises(ModelError, match=message):
        read_returns(file(text))


def test_the_last_price_is_the_one_that_shares_trade_at(file):
    paths = [
        file("Date,Open,Close,Adj Close\n2024-01-16,9,11,5.5\n2024-01-15,8,10,5\n", "X.csv"),
        file("Date,Ticker,Close\n2024-01-15,Y,20\n2024-01-15,Z,30\n2024-01-16,Y,21\n", "long.csv"),
        file(series(0.01, 0.02, name="Return"), "returns.csv"),
    ]
    assert last_prices(paths).to_dict() == pytest.approx({"X": 11, "Y": 21, "Z": 30, "Return": np.nan}, nan_ok=True)
    assert last_prices(paths[0], column="Open").to_dict() == {"X": 9}
    assert last_prices(paths[1], kind="returns").isna().all()


def test_a_unit_contradicts_prices(file):
    with pytest.raises(ModelError, match="describes returns"):
        read_returns(file(series(1, 2)), kind="prices", unit="percent")


def test_a_jump_is_announced(file):
    with pytest.warns(DataWarning, match="from 101 to 10.2 at 2024-01-17"):
        read_returns(file(series(100, 101, 10.2, 10.3, 10.1)))


def test_a_day_without_any_price_is_bridged_and_announced(file):
    with pytest.warns(DataWarning, match="1 row without any price"):
        assert read_returns(file(series(100, ".", 110)))["A"].tolist() == pytest.approx([0.1])


def test_a_join_never_pairs_returns_over_different_periods(file):
    late = PRICES[["B"]].iloc[10:].drop(DAYS[20])
    paths = [file(PRICES[["A"]].to_csv(), "a.csv"), file(late[::-1].to_csv(), "b.csv")]
    with pytest.warns(DataWarning, match="12 missing cells in 'B'"):
        frame = read_returns(paths)
    expected = RETURNS.copy()
    expected.loc[[*DAYS[1:11], DAYS[20], DAYS[21]], "B"] = np.nan
    np.testing.assert_allclose(frame, expected, atol=1e-14)
    assert list(read_returns(paths, columns="b")) == ["B"]


def test_prices_join_returns_in_the_order_given(file):
    paths = [file((100 * RETURNS[["A"]]).to_csv(), "a.csv"), file(PRICES[["B"]].to_csv(), "b.csv")]
    np.testing.assert_allclose(read_returns(paths), RETURNS, atol=1e-14)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (PRICES[["B"]].to_csv(index=False), "no dates"),
        (PRICES.to_csv(), "both have a column 'A'"),
        (PRICES[["B"]][::5].to_csv(), "one frequency"),
        (PRICES[["B"]].shift(400, "D").to_csv(), "no date in common"),
    ],
    ids=range(4),
)
def test_files_that_cannot_be_joined(other, message, file):
    with pytest.raises(ModelError, match=message):
        read_returns([file(PRICES[["A"]].to_csv(), "a.csv"), file(other, "b.csv")])


@pytest.fixture
def gappy():
    frame = RETURNS.assign(late=0.01)
    frame.iloc[:45, 2] = frame.iloc[50, 0] = np.nan
    return frame


@pytest.mark.parametrize(
    ("policy", "shape", "message"),
    [
        ("keep", (60, 3), "46 missing cells"),
        ("drop-rows", (14, 3), "46 of 60 rows for missing cells in 'late', 'A'"),
        ("drop-columns", (60, 1), "2 of 3 columns for a short history or missing cells: 'A', 'late'"),
        ("auto", (59, 2), "1 of 3 columns for a short history: 'late'"),
    ],
)
def test_missing_policies(policy, shape, message, gappy, file):
    gappy.attrs["notes"] = ["Earlier."]
    with pytest.warns(DataWarning, match=message):
        frame = handle_missing(gappy, policy)
    assert frame.shape == shape == read_returns(file(gappy.to_csv()), missing=policy).shape
    assert frame.equals(gappy.loc[frame.index, frame.columns])
    assert frame.attrs["notes"][0] == "Earlier." and message in frame.attrs["notes"][1]
    assert gappy.attrs["notes"] == ["Earlier."]


def test_missing_cells_can_be_refused(gappy):
    with pytest.raises(ModelError, match="first at 2024-01-16 in 'late'"):
        handle_missing(gappy, "error")
    with pytest.raises(ModelError, match="leaves nothing"):
        handle_missing(gappy.drop(columns="B"), "drop-columns")


def test_written_labels_are_never_formulas(tmp_path):
    frame = pd.DataFrame({"=1+1": [-0.1, 1 / 3], "@é": [np.nan, 2]}, pd.Index(["+A1", "-B"], name="=x"))
    write_csv(frame.assign(note=["=cmd()", "a;=b"]), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text("utf-8-sig").splitlines() == [
        '''"'=x","'=1+1","'@é","note"''',
        '''"'+A1",-0.1,"","'=cmd()"''',
        '''"'-B",0.3333333333333333,2.0,"a;=b"''',
    ]
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.csv"), frame, check_exact=True)


def test_written_returns_read_back_exactly(tmp_path):
    write_csv(RETURNS, tmp_path / "out.csv")
    frame = read_returns(tmp_path / "out.csv")
    assert list(frame.index) == list(RETURNS.index) and (frame.to_numpy() == RETURNS.to_numpy()).all()


def test_a_failed_write_keeps_the_old_file(tmp_path, file, monkeypatch):
    def fill_disk(path, content):
        path.write_text(content[:9].decode())
        raise OSError("No space left on device")

    path = file("old")
    monkeypatch.setattr(type(path), "write_bytes", fill_disk)
    with pytest.raises(ModelError, match="No space"):
        write_csv(RETURNS, path)
    with pytest.raises(ModelError, match="plain CSV"):
        write_csv(RETURNS, tmp_path / "out.xlsx")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("Date,OIL,GAS\n2020-04-16,21.4,41\n2020-04-17,18.4,40\n2020-04-20,-35,43\n2020-04-21,11.2,42\n", "4.*'OIL'"),
        (series(0.851, 0.853, -0.852, 0.855, 0.857), "4.*'A'"),
        (series(41, 45, -3, 39, 44, -8, 47, 42, 40, 46), "4.*'A'"),
        (PRICES.mask((PRICES.iat[9, 1] == PRICES) | (PRICES.iat[30, 1] == PRICES), -1).to_csv(), "11.*'B'"),
    ],
    ids=range(4),
)
def test_a_bad_price_does_not_turn_prices_into_returns(text, place, file):
    with pytest.raises(ModelError, match=f"Line {place}: the price -.* is not positive"):
        read_returns(file(text))


def test_the_advice_on_a_bad_price_leads_to_the_right_returns(file):
    path = file(series(100, 110, -35, 100, 90))
    with pytest.raises(ModelError, match="--na-values -35") as caught:
        read_returns(path)
    assert "kind" not in str(caught.value)
    np.testing.assert_allclose(read_returns(path, na_values=-35)["A"], [0.1, -1 / 11, -0.1])
    with pytest.warns(DataWarning, match="as returns, although the numbers move like prices"):
        read_returns(path, kind="returns")


def test_a_column_that_is_no_price_is_named(file):
    path = file(PRICES.assign(Trades=np.random.default_rng(0).integers(100, 900, 61)).to_csv())
    with pytest.raises(ModelError, match=r"'Trades' does not move like them.*--exclude"):
        read_returns(path)
    with pytest.warns(DataWarning, match="'Trades' as prices, although the numbers jump"):
        read_returns(path, kind="prices")


def test_an_unnamed_volume_is_announced(file):
    volume = (1e6 * np.exp(np.random.default_rng(0).normal(0, 0.2, 61).cumsum())).round()
    with pytest.warns(DataWarning, match="'column 3' as prices, although the numbers jump"):
        read_returns(file(PRICES.assign(volume=volume).to_csv(header=False)))


def test_returns_that_rest_on_one_cell_are_announced(file):
    with pytest.warns(DataWarning, match="Line 4 .*little but -35 shows the numbers to be returns"):
        assert read_returns(file(series(21.4, 18.4, -35, 11.2))).iat[2, 0] == -0.35


def test_a_price_among_returns_is_announced(file):
    with pytest.warns(DataWarning, match="Line 4 .*10250% is far from the others"):
        read_returns(file(series(0.01, -0.02, 102.5, 0.01, -0.01)))


def test_returns_with_few_losses_stay_returns(file):
    """Short samples of a rising market, in percent."""
    generator = np.random.default_rng(0)
    for _ in range(40):
        returns = generator.normal(2, 4, (8, 2)).round(2)
        returns[0] = -np.abs(returns[0])
        np.testing.assert_allclose(
            read_returns(file(pd.DataFrame(returns, DAYS[:8], ["A", "B"]).to_csv())), returns / 100
        )
