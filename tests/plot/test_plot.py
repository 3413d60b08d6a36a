"""The pictures hold the right numbers."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustopt as ro
from robustopt import plot

Figure = pytest.importorskip("matplotlib.figure").Figure

AWKWARD = ["$\\bad{$", "_hidden", "US$ 5% & A$"]


def names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_models_lie_under_their_robust_models():
    sample, X = np.array([-1.0, 0.2, 0.3, 2.0]), ro.Random()
    members = {"sample": sample, "normal": stats.norm()}
    bounds = {f"MA{order}": ro.robust_model(X, ro.FiniteSet(list(members.values())), order) for order in (1, 2)}
    left, right = plot.models(members, bounds).axes
    x = left.lines[0].get_xdata()
    cdfs, excesses = ([line.get_ydata() for line in panel.lines] for panel in (left, right))
    assert set(sample) <= set(x)
    assert cdfs[0] == pytest.approx((sample <= x[:, None]).mean(axis=1))
    assert excesses[0] == pytest.approx(np.maximum(sample - x[:, None], 0).mean(axis=1))
    assert excesses[1] == pytest.approx(stats.norm.pdf(x) - x * stats.norm.sf(x), abs=1e-8)
    assert cdfs[2] == pytest.approx(np.minimum(cdfs[0], stats.norm.cdf(x)), abs=1e-8)
    assert excesses[3] == pytest.approx(np.maximum(*excesses[:2]), abs=1e-8)
    assert names(right) == ["sample", "normal", *(f"model aggregation, order {k} (MA{k})" for k in (1, 2))]


def test_the_envelope_of_var_is_es():
    curve, envelope, _ = plot.distortion(ro.VaR(0.8)).axes[0].lines
    t = curve.get_xdata()
    clear = np.abs(t - 0.2) > 1e-12
    assert np.array_equal(curve.get_ydata()[clear], t[clear] > 0.2)
    assert envelope.get_ydata() == pytest.approx(np.minimum(t / 0.2, 1))
    assert "concave envelope" not in names(plot.distortion(ro.ES(0.8)).axes[0])


def test_stress_keeps_a_remote_mass_off_the_axis_and_states_it():
    sample = np.linspace(-1, 1, 50)
    worst = ro.Empirical([*sample, 1e9], [*np.full(50, (1 - 1e-9) / 50), 1e-9])
    (panel,) = plot.stress(sample, worst).axes
    x, above = panel.lines[0].get_data()
    assert above == pytest.approx((sample > x[:, None]).mean(axis=1))
    assert 1 < panel.get_xlim()[1] < 2
    assert 1e-3 < panel.get_ylim()[0] < 0.02
    assert names(panel) == ["nominal", "worst case (probability 1e-09 at 1e+09)"]


def test_radius_sweep_sorts_and_stacks_each_sign():
    radii = [1.0, 0.0, 0.001, 0.01]
    weights = pd.DataFrame({"a": [0.5, 1.5, 1.2, 0.9], "b": [0.5, -0.5, -0.2, 0.1]}, radii)
    left, right = plot.radius_sweep(pd.Series([4.0, 1, 2, 3], radii), weights).axes
    assert left.lines[0].get_xydata().tolist() == [[0, 1], [0.001, 2], [0.01, 3], [1, 4]]
    assert left.get_xscale() == right.get_xscale() == "symlog"
    above, below = ({tuple(point) for point in band.get_paths()[0].vertices} for band in right.collections[2:])
    assert {(1, 0.5), (1, 1)} <= above
    assert {(0, 0), (0, -0.5)} <= below


def test_many_entries_are_pooled_or_announced():
    weights = pd.DataFrame([np.arange(1.0, 51)] * 2, [0.0, 1.0])
    right = plot.radius_sweep(weights[0], weights).axes[1]
    assert names(right) == ["40 others", *map(str, range(49, 39, -1))]
    assert right.dataLim.y1 == 1275
    (panel,) = plot.decision(weights.iloc[0]).axes
    assert [bar.get_width() for bar in panel.patches] == list(range(11, 51))
    assert "10 more not drawn, none above 10" in panel.get_xlabel()
    own = Figure().add_subplot(xlabel="euros")
    plot.decision(weights.iloc[0], ax=own)
    assert own.get_xlabel().startswith("euros\n10 more not drawn")


def test_frontiers_keep_their_own_targets():
    curves = {"WR": pd.Series([2.0, 3, np.inf], [0.1, 0.3, 0.5]), "MA2": pd.Series([4.0, 5], [0.2, 0.4])}
    first, second = plot.frontier(curves).axes[0].lines
    assert first.get_xydata().tolist() == [[2, 0.1], [3, 0.3]]
    assert second.get_xydata().tolist() == [[4, 0.2], [5, 0.4]]


@pytest.mark.parametrize(
    "index", [None, list("abc"), pd.date_range("2020", periods=3), pd.period_range("2020-01", periods=3, freq="M")]
)
def test_wealth_compounds(index):
    returns = pd.DataFrame({"a": [0.1, -0.5, 1.0], "gap": [0.1, np.nan, 0.1], "ruin": [0.0, -1.5, -3.0]}, index)
    paths = [line.get_ydata() for line in plot.wealth(returns).axes[0].lines[:3]]
    np.testing.assert_allclose(paths, [[1.1, 0.55, 1.1], [1.1, np.nan, 1.21], [1, 0, 0]])


@pytest.mark.parametrize("draw", [plot.wealth, plot.frontier, plot.decision, lambda t: plot.radius_sweep(t, t)])
def test_names_stay_text(draw):
    figure = draw(pd.DataFrame(np.eye(3) / 10, columns=AWKWARD))
    assert figure._repr_png_().startswith(b"\x89PNG")  # As a formula, the first name would not parse.
    assert names(figure.axes[0]) == AWKWARD


APPROACHES = pd.DataFrame({"WR": [0.1, 0.2], "MA2": [0.2, 0.3]})
ARGUMENTS = {
    "decision": [APPROACHES],
    "distortion": [ro.VaR(0.8)],
    "frontier": [APPROACHES],
    "models": [APPROACHES.to_dict("list")],
    "radius_sweep": [APPROACHES, APPROACHES.set_axis(["WR", "XOM"], axis=1)],
    "stress": [[1, 2], [1, 3]],
    "wealth": [APPROACHES],
}


@pytest.mark.parametrize("name", sorted(set(plot.__all__) - {"save"}))
def test_every_picture_is_labelled_and_keeps_the_users_labels(name):
    draw, arguments = getattr(plot, name), ARGUMENTS[name]
    axes = draw(*arguments).axes
    for panel in axes:
        texts = [panel.get_title(), panel.get_xlabel(), panel.get_ylabel()]
        assert all(texts)
        assert "%" not in "".join(texts)  # The numbers may not be fractions.
    if name not in ("distortion", "stress"):
        first, *others = (names(panel) for panel in axes if panel.get_legend())
        assert first == ["worst-case risk (WR)", "model aggregation, order 2 (MA2)"]
        assert others == [["XOM", "WR"]] * (name == "radius_sweep")  # An asset may be called WR.

    for place in ("center", "left"):
        own = Figure().subplots(1, len(axes), squeeze=False)[0]
        for panel in own:
            panel.set_title("Mine", loc=place)
            panel.set_xlabel("euros")
        draw(*arguments, ax=own)
        for panel, ours in zip(own, axes, strict=True):
            assert panel.get_title("left") + panel.get_title() == "Mine"
            assert (panel.get_xlabel(), panel.get_ylabel()) == ("euros", ours.get_ylabel())


def test_the_name_of_a_series_is_shown_if_it_says_something():
    (panel,) = plot.decision(APPROACHES["WR"].rename_axis("asset")).axes
    assert (panel.get_title(), panel.get_ylabel()) == ("Decision: worst-case risk (WR)", "asset")
    assert plot.decision([1.0]).axes[0].get_title() == "Decision"
    for draw in plot.frontier, plot.radius_sweep:
        assert names(draw(APPROACHES["WR"]).axes[0]) == ["worst-case risk (WR)"]
        assert draw(APPROACHES["WR"].rename("value")).axes[0].get_legend() is None


def test_drawing_on_given_axes():
    figure = Figure()
    panel = figure.subplots()
    assert plot.decision(pd.Series([1.0, -2, 3], AWKWARD), ax=panel) is figure
    figure.draw_without_rendering()
    assert [text.get_text() for text in panel.get_yticklabels()] == AWKWARD
    with pytest.raises(ro.ModelError, match="2 matplotlib Axes"):
        plot.models([[1, 2]], ax=panel)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.models([1.0, 2.0]), "list of models"),
        (lambda: plot.models([]), "empty"),
        (lambda: plot.stress(np.eye(2), [1, 2]), "one-dimensional"),
        (lambda: plot.distortion(ro.Expectile(0.9)), "not a distortion"),
        (lambda: plot.frontier(pd.Series([1.0], ["a"])), "indexed by return target"),
        (lambda: plot.wealth(pd.DataFrame({"a": ["x"]})), "holds text"),
        (lambda: plot.decision([np.nan]), "no finite number"),
        (lambda: plot.decision(3.0), "must be a series"),
        (lambda: plot.save("figure", "a.png"), "matplotlib Figure"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ro.ModelError, match=message):
        call()


def test_a_failed_save_leaves_the_old_file(tmp_path):
    figure, path = plot.decision({"a": 1.0}), tmp_path / "bars.PDF"
    plot.save(figure, path)
    before = path.read_bytes()
    assert before.startswith(b"%PDF")
    figure.suptitle(AWKWARD[0])
    with pytest.raises(ValueError, match="bad"):
        plot.save(figure, path)
    with pytest.raises(ro.ModelError, match="suffix"):
        plot.save(figure, tmp_path / "bars.txt")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_pyplot_is_never_loaded(tmp_path):
    code = (
        "import sys; from robustopt import plot; assert 'matplotlib' not in sys.modules; "
        "plot.save(plot.decision([1.0]), sys.argv[1]); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "bars.svg"], check=True)
    assert "<svg" in (tmp_path / "bars.svg").read_text()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ro.UnsupportedError, match=r'install .*"matplotlib>='):
        plot.decision([1.0])


def test_names_get_a_font_that_has_their_letters(tmp_path):
    from robustopt.plot import _fonts

    # matplotlib ships a font with this letter, which its default font lacks. Few machines lack one for the others.
    letters = "".join(filter(_fonts._family_with, "𝒜株한"))
    assert "𝒜" in letters
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(Glyph|font)")
        plot.save(plot.decision(pd.DataFrame({letters: [1.0], "b": [2.0]}, [letters])), tmp_path / "names.png")


def test_a_missing_font_is_named_once(tmp_path, monkeypatch):
    from robustopt.plot import _fonts

    monkeypatch.setattr(_fonts, "_LACKING", set())
    monkeypatch.setattr(_fonts, "_family_with", lambda letter: None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name in ("株式", "会社"):
            plot.save(plot.decision(pd.Series({name: 1.0})), tmp_path / "names.png")
    assert ["fonts-noto-cjk" in str(one.message) for one in caught if "font" in str(one.message)] == [True]
