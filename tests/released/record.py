"""Record what a release offers, so that `test_released.py` can hold all later code to it.

    PYTHONPATH=CHECKOUT python tests/released/record.py tests/released/NAME

CHECKOUT holds the release. Run this with the lowest versions that the release allows (see `.ci/lowest.py`): newer
libraries read the pickles of older ones, but not the other way round. A record is never edited afterwards.
"""

import contextlib
import inspect
import io
import json
import pickle
import pkgutil
import re
import shlex
import sys
from pathlib import Path

import cvxpy as cp

import robustopt as ro
from robustopt.cli import main
from robustopt.cli._parser import parser
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio
from robustopt.extend import Reweighted

# Only robustopt builds these, from parts that are private.
UNBUILT = {"Program", "Term"}
OPERATORS = re.compile(r"__(call|neg|getitem|r?(add|sub|mul|matmul|truediv))__")

# In order, because the later ones read what the earlier ones wrote.
COMMANDS = [
    "portfolio returns.csv --exclude INDEX --output weights.csv",
    "portfolio returns.csv --exclude INDEX --no-compare --sweep --radii 0,0.01 --output sweep.csv",
    "portfolio returns.csv --exclude INDEX --no-compare --frontier --targets -0.01,1 --output frontier.csv",
    "portfolio returns.csv --exclude INDEX --no-compare --radius auto --radii 0.001,0.1",
    "portfolio returns.csv --exclude INDEX --no-compare --explain",
    "portfolio returns.csv --exclude INDEX --no-compare --risk es:0.8 --previous-weights weights.csv --turnover-cost 1",
    "newsvendor demand.csv --output orders.csv",
    "newsvendor demand.csv --no-compare --sweep --radius auto --radii 0.1,10 --explain",
    "track returns.csv --index INDEX",
    "track returns.csv --index INDEX --no-compare --sweep --radius auto --radii 0.001,0.1 --explain",
    "risk returns.csv --weights weights.csv --output risks.csv",
    "risk returns.csv --weights equal --ambiguity gelbrich --radius auto",
    "risk demand.csv --losses --weights orders.csv",
    "backtest returns.csv --exclude INDEX --hold 15 --output backtest.csv",
    "backtest returns.csv --index INDEX --track --hold 15",
    "backtest returns.csv --exclude INDEX --hold 15 --radius auto --no-baselines",
    "portfolio prices.csv --no-compare --config mandate.toml --holdings holdings.csv --trades trades.csv",
    "portfolio prices.csv --no-compare --objective return --max-risk 5% --ambiguity auto",
    "risk prices.csv --holdings holdings.csv",
    "newsvendor demand.csv --no-compare --products products.csv --budget 150 --whole-units --ambiguity sample",
]
INPUTS = {
    "holdings.csv": "Symbol,Quantity\nAAPL,900\nWMT,100\n",
    "products.csv": "product,price,cost,salvage\nbread,4,1,0.5\nrolls,1,0.25,0\n",
    "mandate.toml": 'max-weight = "35%"\ngroup = ["AAPL,AMZN=30%:"]\nturnover-cost = 0.001\ncash = 5000\n',
}
ENDINGS = [
    "--version",
    "portfolio --help",
    "",
    "portfolio --no-such-flag",
    "portfolio --ambiguity no-such-set",
    "risk",
    "portfolio no-such-file.csv",
    "portfolio returns.csv --risk es:95",
    "portfolio returns.csv --max-weight 0.01",
    "track returns.csv",
]


def public_names(checkout):
    """The names in the API reference, with the contents of the modules that it lists, and those of the package."""
    names = {f"robustopt.{name}" for name in ro.__all__}
    for name in re.findall(r"^::: (\S+)", (checkout / "docs/api.md").read_text("utf-8"), re.MULTILINE):
        names.add(name)
        if inspect.ismodule(module := pkgutil.resolve_name(name)):
            own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == name]
            names |= {f"{name}.{key}" for key in getattr(module, "__all__", own) if not key.startswith("_")}
    return sorted(names)


def signature(function):
    """Each argument as "name", or "name=default", by kind. None for what cannot be called or inspected."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    kinds = {}
    for one in parameters:
        kinds.setdefault(one.kind.name, []).append(one.name + ("" if one.default is one.empty else f"={one.default!r}"))
    return kinds


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("robustopt")]


def members(kind, manual, hidden):
    """The operators of a class, the members that the reference shows, and those that the manual uses."""
    found = set()
    for base in own_classes(kind):
        for name, member in vars(base).items():
            shown = base is kind and hasattr(member, "__get__") and member.__doc__ and not re.search(hidden, name)
            public = not name.startswith("_") and (shown or re.search(rf"[.`]{name}\b", manual))
            if public or OPERATORS.fullmatch(name):
                found.add(name)
    return {name: signature(getattr(kind, name)) for name in sorted(found)}


def attributes(kind):
    """The names under "Attributes:" in the docstrings of a class and its bases."""
    sections = [(base.__doc__ or "").partition("Attributes:")[2] for base in own_classes(kind)]
    return sorted({name for section in sections for name in re.findall(r"^ {4}(?: {4})?(\w+):", section, re.MULTILINE)})


def api(checkout):
    pages = [checkout / "README.md", *checkout.glob("docs/**/*.md"), *checkout.glob("models/*.py")]
    manual = "".join(page.read_text("utf-8") for page in pages if page.name != "architecture.md")
    hidden = "|".join(re.findall(r'"!(\^.*?)"', (checkout / "mkdocs.yml").read_text("utf-8")))
    found = {name: pkgutil.resolve_name(name) for name in public_names(checkout)}
    bases = {value: name for name, value in found.items() if inspect.isclass(value)}
    described = {}
    for name, value in found.items():
        described[name] = {"signature": None if name.rpartition(".")[2] in UNBUILT else signature(value)}
        if inspect.isclass(value):
            builtin = [f"builtins.{base.__name__}" for base in value.__mro__[:-1] if base.__module__ == "builtins"]
            described[name] |= {
                "bases": [bases[base] for base in value.__mro__[1:] if base in bases] + builtin,
                "members": members(value, manual, hidden),
                "attributes": attributes(value),
            }
    return described


def flags():
    """For each command, what each flag takes and does. A default of None leaves the choice to the estimator."""
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    return {
        command: {
            flag: {
                "action": type(action).__name__,
                "values": action.nargs,
                "required": bool(action.option_strings) and action.required,
                "default": action.default,
                "choices": action.choices and list(action.choices),
            }
            for action in one._actions
            for flag in action.option_strings or [action.metavar]
        }
        for command, one in commands.items()
    }


def run(command):
    """A command's exit status, and what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        status = main(shlex.split(command))
    return status, output.getvalue()


def samples(folder):
    """By the name of each estimator's record, the arguments of its `fit`."""
    market, demand = ro.read_returns(folder / "returns.csv"), ro.read_table(folder / "demand.csv")
    returns, index = market.drop(columns="INDEX"), market["INDEX"]
    return {
        "portfolio": (returns.to_numpy(),),
        "portfolio-labelled": (returns,),
        "portfolio-measure": (returns,),
        "portfolio-blend": (returns.to_numpy(),),
        "portfolio-mandate": (returns,),
        "tracker": (returns, index),
        "newsvendor": (demand,),
        "newsvendor-budget": (demand,),
    }


def estimators():
    limits = {"max_weight": {"JNJ": 0.3}, "groups": [(["AAPL", "AMZN"], 0.2, None)], "previous_weights": {"WMT": 1.0}}
    return {
        "portfolio": RobustPortfolio(),
        "portfolio-labelled": RobustPortfolio(ambiguity="gelbrich", radius=0.002, turnover_cost=0.001, **limits),
        "portfolio-measure": RobustPortfolio(risk=ro.ES(0.9), radius=0.005),
        "portfolio-blend": RobustPortfolio(risk=0.5 * ro.Mean() + 0.5 * ro.PowerDistortion(3), ambiguity="gelbrich"),
        "portfolio-mandate": RobustPortfolio(ambiguity="auto", budget=(0.9, 1.0), half_life=30, max_drawdown=0.2),
        "tracker": IndexTracker(),
        "newsvendor": Newsvendor(underage=4.0, capacity=150.0),
        "newsvendor-budget": Newsvendor(ambiguity="sample", unit_cost=1.0, budget=150.0, whole_units=True),
    }


def examples(data):
    """An instance of each class whose attributes exist on instances only."""
    (returns,), X, w = data["portfolio-labelled"], ro.Random(4), cp.Variable(4, nonneg=True)
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), -w @ X, returns)), [cp.sum(w) == 1])
    return [
        problem.compile(),
        problem.solve(),
        ro.InfeasibleError("no answer"),
        ro.UnboundedError("no bound"),
        ro.Empirical(returns),
        ro.Normal(0, 1),
        ro.StudentT(0, 1, 5),
        ro.FiniteSet([returns]),
        ro.Polytope([returns]),
        ro.Box(returns, 0, 1),
        *(kind(returns, 0.1) for kind in (ro.Ellipsoid, ro.ChiSquare, ro.KullbackLeibler, ro.TotalVariation)),
        ro.Wasserstein(returns, 0.1),
        ro.Gelbrich(0, 1, 0.1),
        ro.MeanCovariance(0, 1),
        ro.DelageYe(0, 1, 0.1, 1.1),
        ro.CentralMoment(0, 1, 2),
        ro.RawMoments([0, 1, 0, 3]),
        ro.Marginals([ro.Normal(0, 1), ro.Normal(0, 2)]),
        ro.Region([cp.abs(X) <= 1]),
        ro.Moments([ro.expect(X) == 0]),
        ro.Regimes([returns, 2 * returns], [0.5, 0.5]),
        ro.Policy(2, X),
        Reweighted(returns, 0.1),
        RobustPortfolio().fit(returns),
        Newsvendor().fit(*data["newsvendor"]),
        ro.cross_validate_radius(RobustPortfolio(), returns, radii=[0.01], folds=2),
        ro.sweep_radius(RobustPortfolio(), returns, radii=[0.01]),
        ro.backtest(RobustPortfolio(), returns, hold=30, baselines=False),
    ]


def pickled(folder):
    """Write each fitted estimator, and return how it behaves."""
    data, behaviour = samples(folder), {}
    for name, model in estimators().items():
        model.fit(*data[name])
        behaviour[name] = {
            "parameters": {key: repr(value) for key, value in model.get_params().items()},
            "fitted": sorted(key for key in vars(model) if key.endswith("_")),
            "value": model.result_.value,
            "score": model.score(*data[name]),
            "predictions": model.predict(data[name][0][:3]).tolist(),
        }
        # After use, so that the pickle also holds whatever use has cached.
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    return behaviour


def record(folder):
    folder.mkdir()
    market = ro.datasets.simulated_returns(60, index=True)[["AAPL", "AMZN", "JNJ", "WMT", "INDEX"]]
    ro.data.write_csv(market.round(6), folder / "returns.csv")
    ro.data.write_csv(ro.datasets.simulated_demand(41).iloc[:, :2], folder / "demand.csv")
    prices = 100 * (1 + market.drop(columns="INDEX")).cumprod()
    ro.data.write_csv(prices.round(2), folder / "prices.csv")
    for name, text in INPUTS.items():
        (folder / name).write_text(text, "utf-8")
    with contextlib.chdir(folder):
        outputs = {command: json.loads(run(f"{command} --json")[1]) for command in COMMANDS}
        statuses = {command: run(command)[0] for command in ENDINGS}
    parts = {
        "api": api(Path(ro.__file__).parents[1]),
        "flags": flags(),
        "outputs": outputs,
        "statuses": statuses,
        "estimators": pickled(folder),
    }
    for name, part in parts.items():
        # One entry a line keeps the files short, and open to a search.
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
