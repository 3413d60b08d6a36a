"""What a release offered still works. Each folder here is one release, as `record.py` found it.

Additions pass: names, optional arguments, flags, choices and JSON keys. Removals and changed defaults fail.
"""

import csv
import dataclasses
import json
import math
import pickle
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import robustopt as ro
from robustopt.cli import _decide, _parser
from robustopt.estimators import RobustPortfolio
from tests.released import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
FIRST = Path(__file__).parent / "25006a8"
VALUE = 1e-5  # Two answers that are each within 1e-6 of the optimum, with room to spare.
DECISION = 2e-3  # At a smooth optimum, a decision is known to about the square root of that.
# The JSON keys whose values follow from the flags and their defaults, and not from how the problem is solved.
SETTLED = {"command", "approach", "risk", "ambiguity", "radius", "target", "value", "train", "hold", "windows", "exact"}


def load(release, part):
    return json.loads((release / f"{part}.json").read_text("utf-8"))


def entries(part):
    cases = [
        pytest.param(release, key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in load(release, part).items()
    ]
    return pytest.mark.parametrize(("release", "key", "old"), cases)


def broken_calls(old, new):
    """How a call that fitted the signature `old` may fail, or mean something else, under `new`."""
    if old is None:
        return []
    if new is None:
        return ["cannot be called"]
    faults = []
    for kind in sorted(old.keys() | new.keys()):
        before, after = old.get(kind, []), new.get(kind, [])
        if kind.startswith("VAR_"):
            faults += [f"lost its {kind}"] if not after else []
            continue
        # An argument that was required may have gained a default.
        after = [one.partition("=")[0] if one.partition("=")[0] in before else one for one in after]
        faults += [f"lost {one}" for one in before if one not in after]
        faults += [f"requires {one}" for one in after if one not in before and "=" not in one]
        if kind != "KEYWORD_ONLY" and set(before) <= set(after) and after[: len(before)] != before:
            faults.append("moved its arguments")
    return faults


def broken_uses(name, old):
    """What a public name no longer offers."""
    value = pkgutil.resolve_name(name)
    faults = broken_calls(old["signature"], record.signature(value))
    faults += [f"is no {base}" for base in old.get("bases", ()) if not issubclass(value, pkgutil.resolve_name(base))]
    for member, signature in old.get("members", {}).items():
        if not hasattr(value, member) or (record.OPERATORS.fullmatch(member) and not defines(value, member)):
            faults.append(f"lost {member}")
        else:
            faults += [f"{member} {one}" for one in broken_calls(signature, record.signature(getattr(value, member)))]
    return faults


def defines(kind, name):
    """Unlike `hasattr`, this is not misled by the `__call__` that every class has."""
    return any(name in vars(base) for base in kind.__mro__)


def broken_flags(old, new):
    faults = [f"requires {flag}" for flag, now in new.items() if flag not in old and now["required"]]
    for flag, before in old.items():
        if flag not in new:
            faults.append(f"lost {flag}")
            continue
        faults += [f"{flag} changed its {key}" for key in before if key != "choices" and new[flag][key] != before[key]]
        if new[flag]["choices"] is not None:
            faults += [
                f"{flag} lost {one}" for one in before["choices"] or ["freedom"] if one not in new[flag]["choices"]
            ]
    return faults


def broken_json(old, new, path=""):
    """The keys that are gone or of another type, and the settled values that changed."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"lost {path}/{key}" for key in old if key not in new]
        return lost + [one for key in old if key in new for one in broken_json(old[key], new[key], f"{path}/{key}")]
    key = path.rpartition("/")[2]
    if isinstance(old, list) and isinstance(new, list) and key != "notes":
        if len(old) != len(new):
            return [f"{path} has {len(new)} entries, not {len(old)}"]
        return [one for pair in zip(old, new, strict=True) for one in broken_json(*pair, path)]
    if old is None:  # What had no answer may have one now.
        return []
    same = type(new) is type(old)
    if same and key in SETTLED:
        same = math.isclose(old, new, rel_tol=VALUE) if isinstance(old, float) else old == new
    return [] if same else [f"{path} is {new!r}, not {old!r}"]


def cells(path):
    """A file's rows. Quoted cells are text, and the others numbers."""
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    """A working folder with the release's data, and the files that it wrote."""
    for path in (*release.glob("*.csv"), *release.glob("*.toml")):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@entries("api")
def test_public_names(release, key, old):
    assert broken_uses(key, old) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_documented_attributes(release):
    examples = {type(example): example for example in record.examples(record.samples(release))}
    documented = [(name, one) for name, old in load(release, "api").items() for one in old.get("attributes", ())]
    assert documented
    assert [(name, one) for name, one in documented if not hasattr(examples[pkgutil.resolve_name(name)], one)] == []


@entries("flags")
def test_flags(release, key, old):
    assert broken_flags(old, record.flags()[key]) == []


@entries("statuses")
def test_exit_statuses(release, key, old, folder):
    assert record.run(key)[0] == old


def test_the_exit_status_of_an_interruption(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_decide, "load", interrupt)
    assert record.run("portfolio")[0] == 130


@entries("outputs")
def test_json_and_files(release, key, old, folder):
    """The commands that read weights get the release's own file."""
    written = re.findall(r"--(?:output|trades) (\S+)", key)
    for name in written:
        (folder / name).unlink()
    status, output = record.run(f"{key} --json")
    assert status == 0
    assert broken_json(old, json.loads(output)) == []
    for name in written:
        assert b"\r" not in (folder / name).read_bytes()
        before, after = cells(release / name), cells(folder / name)
        largest = max(abs(cell) for row in before for cell in row if isinstance(cell, float) and math.isfinite(cell))
        assert after == [pytest.approx(row, abs=DECISION * largest) for row in before]


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
@pytest.mark.parametrize("name", ["weights.csv", "orders.csv", "sweep.csv", "backtest.csv"])
def test_written_tables_are_read(release, name):
    header, *rows = cells(release / name)
    table = ro.read_table(release / name)
    for place, column in enumerate(header[1:], 1):
        assert table[column].tolist() == pytest.approx([row[place] for row in rows], rel=1e-12)


@entries("estimators")
def test_pickles(release, key, old):
    model, data = pickle.loads((release / f"{key}.pickle").read_bytes()), record.samples(release)[key]
    assert [name for name in old["fitted"] if not hasattr(model, name)] == []
    # A field that was added since needs a plain default, which an old instance finds on its class.
    for part in (model, model.result_):
        assert [field.name for field in dataclasses.fields(part) if not hasattr(part, field.name)] == []
    assert model.result_.value == old["value"] and repr(model.result_).startswith("Result(")
    assert repr(model).startswith(type(model).__name__)

    parameters = model.get_params()
    assert {name: repr(parameters[name]) for name in old["parameters"]} == old["parameters"]
    assert model.predict(data[0][:3]) == pytest.approx(np.array(old["predictions"]), rel=1e-12)
    assert model.score(*data) == pytest.approx(old["score"], rel=1e-9)
    for twin in (clone(model), pickle.loads(pickle.dumps(model)), model):
        assert twin.fit(*data).result_.value == pytest.approx(old["value"], rel=VALUE)
        assert twin.score(*data) == pytest.approx(old["score"], rel=DECISION)


def test_the_records_hold_no_path():
    files = [path for release in RELEASES for path in release.iterdir()]
    assert FIRST / "portfolio.pickle" in files
    assert [path.name for path in files if re.search(rb"(/[a-z][\w.-]{2,}){2}|[A-Z]:\\\w{3}", path.read_bytes())] == []


# The rest shows that these tests can fail, and that additions pass.


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=3, *, e=4, c=2, **more: 0, []),
        (lambda a, *, c=2: 0, ["lost b=1"]),
        (lambda a, b=2, *, c=2: 0, ["lost b=1"]),
        (lambda a, b=1, *, c=None: 0, ["lost c=2"]),
        (lambda a, *, b=1, c=2: 0, ["lost b=1"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["moved its arguments"]),
        (lambda z, b=1, *, c=2: 0, ["lost a", "requires z"]),
        (lambda a, b=1, *, c=2, d: 0, ["requires d"]),
        (0.5, ["cannot be called"]),
    ],
)
def test_a_changed_signature_is_noticed(function, faults):
    assert broken_calls(record.signature(lambda a, b=1, *, c=2: 0), record.signature(function)) == faults


def test_a_lost_name_or_method_is_noticed(monkeypatch):
    api, name = load(FIRST, "api"), "robustopt.estimators.RobustPortfolio"
    monkeypatch.delattr(RobustPortfolio, "predict")
    monkeypatch.setitem(RobustPortfolio.__init__.__kwdefaults__, "risk", "es:0.99")
    assert broken_uses(name, api[name]) == ["lost risk='es:0.95'", "lost predict"]
    monkeypatch.delattr(ro, "CVaR")
    with pytest.raises(AttributeError):
        broken_uses("robustopt.CVaR", api["robustopt.CVaR"])


def test_a_changed_flag_is_noticed(monkeypatch):
    def solving(command):
        command.add_argument("--new")
        command.add_argument("--solver", default="SCS")
        command.add_argument("--form", choices=["reduced", "new"])
        command.add_argument("--time-limit")
        command.add_argument("--jobs")
        return command.add_argument

    monkeypatch.setattr(_parser, "_solving", solving)
    faults = broken_flags(load(FIRST, "flags")["track"], record.flags()["track"])
    assert faults == ["--solver changed its default", "--form lost textbook", "lost --tolerance"]


def test_changed_json_is_noticed():
    old = {"risk": "ES(0.95)", "gap": 1e-9, "sweep": [{"value": 1.0, "reason": None}]}
    assert broken_json(old, old | {"gap": 1e-8, "new": 1}) == []
    assert broken_json(old, {"risk": "ES(0.99)", "gap": "small", "sweep": [{"value": 1.001}]}) == [
        "/risk is 'ES(0.99)', not 'ES(0.95)'",
        "/gap is 'small', not 1e-09",
        "lost /sweep/reason",
        "/sweep/value is 1.001, not 1.0",
    ]
