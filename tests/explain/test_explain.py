"""Derivations and LaTeX, over small problems that between them run every rule."""

import pickle
import re
import shutil
import subprocess
from collections import Counter
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import robustopt as ro
from robustopt import extend
from robustopt.compiler import always, compile_program, never
from robustopt.compiler.rules import TABLE
from robustopt.compiler.rules.legend import PHRASES
from robustopt.explain import explain, program_latex
from robustopt.explain.printer import Printer
from robustopt.explain.statement import Statement
from robustopt.explain.typeset import as_latex, as_text, letters, prose_as_text
from robustopt.explain.vocabulary import CONDITIONS, FORMULAS, NUMBERS

ROWS = np.random.default_rng(0).normal(size=(8, 2))
X, Y, w, x = ro.Random(2), ro.Random(), cp.Variable(2, "w", bounds=[0, 1]), cp.Variable(name="x")
Z = ro.Random(3)
ES, MIX = ro.ES(0.75), 0.5 * ro.Mean() + 0.3 * ro.ES(0.5) + 0.2 * ro.ES(0.75)
KUSUOKA = ro.Kusuoka([MIX, ro.ES(0.5), ES, ro.Expectile(0.8)], [0, 0.1, 0.2, 0])
AFFINE, KINKED, SEPARATE = -w @ X, cp.maximum(w @ X, x), cp.sum(cp.abs(X - w))
OPTION, QUADRATIC = x - w @ X - w[0] * cp.pos(X[1]), w[0] * cp.square(X[0]) - w @ X
FINITE, POLYTOPE = (kind([ROWS, 2 * ROWS, ROWS + 1]) for kind in (ro.FiniteSet, ro.Polytope))
BOX, MOMENTS = ro.Box(ROWS, 0.1, 0.2), ro.MeanCovariance.from_samples(ROWS)
GELBRICH, METRIC = (ro.Gelbrich([0, 0], np.eye(2), 0.1, metric=metric) for metric in (None, np.diag([1, 2.0])))
NORMALS = ro.FiniteSet([ro.Normal([0, 0], np.eye(2)), ro.Normal([1, 0], np.eye(2) / 2)])
DELAGE, RAW = ro.DelageYe([0, 0], np.eye(2), 0.1, 1.5), ro.RawMoments([0, 1, 0, 3])
REGION = ro.Region([cp.norm(X, 1) <= 1])
KNOWN = ro.Moments([ro.expect(X) == 0, ro.expect(cp.abs(X)) <= 1])


def ball(p, **options):
    return ro.Wasserstein(ROWS, 0.1, p=p, **options)


WR, MA2 = ro.worst_case, ro.aggregated
TWO_STAGE = ro.recourse(short := cp.Variable(name="short", nonneg=True), [short >= X[0] + X[1] - x], [short])
TERMS = [
    *(WR(m, AFFINE, ROWS) for m in (ro.Mean(), -ro.Mean(), 0 * ES, ro.PowerDistortion(2), 2 * ro.MeanStd(1))),
    *(WR(m, AFFINE, ROWS) for m in (ES + ro.HigherOrder(2, 2), ro.Semideviation(1, 2), ro.VaR(0.75, "right"))),
    *(WR(m, AFFINE, s) for m in (MIX, KUSUOKA) for s in (FINITE, POLYTOPE)),
    *(MA2(m, AFFINE, s) for m, s in ((MIX, FINITE), (KUSUOKA, POLYTOPE), (ES, BOX))),
    *(WR(ES, KINKED, kind(ROWS, 0.1)) for kind in (ro.Ellipsoid, ro.ChiSquare, ro.TotalVariation, ro.KullbackLeibler)),
    *(WR(ro.VaR(0.75), AFFINE, s) for s in (BOX, ro.TotalVariation(ROWS, 0.1))),
    MA2(ro.VaR(0.75), AFFINE, FINITE, order=1),
    *(WR(ro.VaR(0.75), AFFINE, s) for s in (ro.ChiSquare(ROWS, 0.1), ro.Ellipsoid(ROWS, 0.1, np.arange(8)), ball(1))),
    *(
        WR(ro.VaR(0.9), AFFINE, ro.Wasserstein(c, 0.1))
        for c in (ROWS, *(ro.Normal([0, 0], np.diag([1, k])) for k in (1, 2)))
    ),
    MA2(ES, AFFINE, ro.KullbackLeibler(ROWS, 0.1), order=1),
    *(WR(m, cp.abs(AFFINE), ball(np.inf)) for m in (ro.VaR(0.75), ro.HigherOrder(2, 2))),
    *(WR(ro.HigherOrder(2, 2), AFFINE, s) for s in (POLYTOPE, ball(2), ball(3))),
    *(WR(m, AFFINE, BOX) for m in (ro.MeanVariance(1), 2 * ro.MeanStd(1), ES + ro.MeanStd(1))),
    *(WR(ES, AFFINE, s) for s in (ro.Normal([0, 0], np.eye(2)), MOMENTS, GELBRICH, DELAGE, ball(2))),
    *(WR(m, AFFINE, s) for m in (ro.MeanVariance(1), 2 * ro.MeanStd(1)) for s in (METRIC, MOMENTS, ball(2))),
    *(MA2(ES, AFFINE, s) for s in (GELBRICH, ball(2), ball(1, support=(-9, 9)))),
    MA2(ro.Expectile(0.8), AFFINE, GELBRICH),
    MA2(ES, w @ X, ball(1, support=(None, 9))),
    MA2(ES, AFFINE, ball(np.inf), order=1),
    WR(ES, AFFINE, ball(2, support=(-99, 99))),
    WR(ES, AFFINE, ro.Marginals([stats.norm(), stats.expon()])),
    WR(ro.VaR(0.9), AFFINE, ro.Marginals([ro.MeanCovariance(0, 1), ro.CentralMoment(0, 1, 3)])),
    *(MA2(m, AFFINE, NORMALS) for m in (MIX, ro.Expectile(0.8), ro.PowerDistortion(2))),
    WR(ro.Expectile(0.8), AFFINE, ro.Wasserstein(ro.Normal([0, 0], np.eye(2)), 0.1)),
    *(WR(m, KINKED, ball(1)) for m in (ES, ro.Expectile(0.8))),
    *(WR(m, KINKED, ball(p)) for m in (ES, ro.Mean()) for p in (2, np.inf)),
    *(WR(ES, loss, s) for loss in (SEPARATE, OPTION) for s in (ball(2), ball(1, norm=1, support=(-9, 9)))),
    *(WR(ES, loss, s) for loss in (KINKED, OPTION, QUADRATIC) for s in (GELBRICH, MOMENTS, DELAGE)),
    *(WR(ro.Mean(), loss, METRIC) for loss in (cp.abs(w @ X), x + cp.square(w @ X), KINKED + OPTION)),
    *(WR(ro.EVaR(0.5) + ES, AFFINE, s) for s in (POLYTOPE, ro.Marginals(list(ROWS.T)))),
    *(WR(2 * ro.EVaR(0.5), KINKED, s) for s in (BOX, ball(np.inf))),
    WR(ro.EVaR(0.5), AFFINE, ro.Polytope([ROWS, ro.Normal([0, 0], np.eye(2))])),
    WR(ro.VaR(0.9), QUADRATIC, GELBRICH),
    *(WR(ro.VaR(0.9), cp.abs(w @ X - x), s) for s in (GELBRICH, MOMENTS, DELAGE)),
    WR(2 * ro.VaR(0.9), x * Y, RAW),
    *(WR(ES, cp.pos(1 - x * X[0] * X[1]), ball(p, fixed=[1], metric=np.diag([2, 1.0]))) for p in (1, 2, np.inf)),
    *(WR(m, loss, ball(2)) for m in (ES, ro.Mean()) for loss in (cp.square(w @ X), QUADRATIC)),
    WR(ro.Expectile(0.8), cp.logistic(w @ X), ball(1)),
    WR(ro.Mean(), QUADRATIC, ball(np.inf)),
    WR(ES, cp.square(w @ X), ball(2, support=(-9, 9))),
    *(WR(ES, cp.maximum(w @ X, x - X[0]), s) for s in (GELBRICH, MOMENTS, DELAGE)),
    WR(ES, cp.maximum(x + Z[2], w @ Z[:2]), ro.Gelbrich(np.zeros(3), np.eye(3), 0.1)),
    WR(ES, x * Y, ro.CentralMoment(0, 1, 3)),
    WR(ES, cp.abs(Y - x), RAW),
    WR(ro.PowerDistortion(2), x * Y, RAW),
    *(WR(ES, loss, stats.expon()) for loss in (x * Y, x + Y, Y)),
    *(WR(m, AFFINE, REGION) for m in (ES, 2 * ES, ro.Gini(), ro.MeanVariance(1))),
    MA2(2 * ES, KINKED, REGION),
    *(WR(m, loss, KNOWN) for m, loss in ((ES, SEPARATE), (ro.Mean(), KINKED), (ro.VaR(0.9), OPTION))),
    WR(ES, OPTION, ball(2, support=ro.Region(cp.norm(X) <= 9))),
    WR(ES, KINKED, ro.MeanCovariance([0, 0], np.eye(2), support=(-9, 9))),
    *(WR(ES, AFFINE, ro.Regimes([ROWS, REGION], shares)) for shares in ([0.5, 0.5], ([0, 0], [0.7, 0.7]))),
    *(WR(ES, TWO_STAGE, s) for s in (REGION, ball(1, norm=1), ball(1))),
    MA2(ES, TWO_STAGE, ball(1, norm=1, support=(None, 9))),
]
OVERTIME = ro.recourse(late := cp.Variable(name="late"), [late >= X[0] - x], [late])
BY_CUTS = [
    WR(ES, cp.sum(cp.abs(ro.Random(5) - x)), ro.Wasserstein(np.tile(np.eye(5), (13, 1)), 1, 1, support=(0, None))),
    WR(ES, AFFINE, FINITE),
    WR(ro.Kusuoka([ro.ES(k / 20) for k in range(20)], np.arange(20)), AFFINE, ROWS),
    WR(ES, cp.exp(AFFINE), ROWS),
    WR(ES, TWO_STAGE, ROWS),
    *(WR(m, loss, ball(2)) for m in (ES, ro.Mean()) for loss in (KINKED, SEPARATE)),
]


@pytest.fixture(scope="module")
def programs():
    ways = [(term, form, never) for term in TERMS for form in ("reduced", "textbook")]
    ways += [(term, "reduced", always) for term in BY_CUTS]
    found = [compile_program(cp.Minimize(term), [cp.sum(w) == 1], form, method) for term, form, method in ways]
    several = ro.Problem(cp.Maximize(-2 * TERMS[0] - TERMS[1]), [WR(ro.ES(a), KINKED, BOX) <= 1 for a in (0.5, 0.6)])
    return [
        *found,
        *(
            compile_program(p.objective, p.constraints)
            for p in (several, awkward_problem(), ro.Problem(cp.Minimize(x)))
        ),
    ]


def awkward_problem():
    Z = ro.Random(["US$ & 5%", "a_b^{c}\\input"])
    names = ["a", "λ", "é价\x1b", "#~<b>`'\"|"]
    a, *rest = (cp.Variable(name=name, nonneg=True) for name in names)
    radius = cp.Parameter(name="$r_1", value=0.1, nonneg=True)
    risk = WR(ES, cp.maximum(a * Z["US$ & 5%"], Z[1]), ro.Wasserstein(ROWS, radius))
    return ro.Problem(cp.Minimize(risk + sum(rest)), [np.arange(7.0) * a <= 1])


def steps(step):
    return [step, *(inner for child in step.children for inner in steps(child))]


def test_every_rule_that_emits_is_run(programs):
    ran = {step.rule for program in programs for part in program.parts for step in steps(part.step)}
    assert {rule.name for rule in TABLE if rule not in ran} == {r.name for r in TABLE if not r.source}


def test_every_word_of_the_templates_is_used():
    sources = [path.read_text("utf-8") for path in Path(ro.compiler.__file__).parent.rglob("*.py")]
    templates = " ".join([*sources, *PHRASES.values()])
    assert set(re.findall(r"<<(?:no )?([\w=<]+):", templates)) == set(CONDITIONS)
    inserted = {name for rule in TABLE for name in re.findall(r"\[\[([\w ]+)", str(rule))}
    inserted |= set(re.findall(r"\[\[([\w ]+)", " ".join(PHRASES.values())))
    assert {*PHRASES, *FORMULAS, *NUMBERS} - inserted == {"factor"}  # That one goes with the mark "*".


explained = cache(explain)


def words(program):
    return " ".join(explained(program).split())


def test_explanations_name_the_rules_that_did_something_and_no_others(programs):
    for program in programs:
        ran = [step for part in program.parts for step in steps(part.step)]
        is_idle = [step.rule.name == "thresholds" and step.case.branch.shortfall == (1, 1) for step in ran]
        named = re.findall(r"^Step \d+.*?: (.*?)\n---", explained(program), re.MULTILINE | re.DOTALL)
        assert {" ".join(name.split()) for name in named} == {
            step.rule.name for step, idle in zip(ran, is_idle, strict=True) if not idle
        }
        text = words(program)
        assert ("bounds the risk from below" in text.partition("Exactness")[2]) == (not program.exact)
        assert ("The reformulation is exact" in text) == bool(program.exact and ran)
        assert ("Solved by cuts" in text) == bool(program.deferred)
        assert f"({program.kind}) with {program.size[0]:,} scalar variable" in text


def test_no_markup_is_left_and_the_text_fits_a_terminal(programs):
    for program in programs[:-2]:
        text = explained(program)
        assert not re.search(r"[\\@#!?$]|<<|>>|//|\[\[|[bB]ig[()]|frac|mathbb| [,.] ", text), text
        assert max(len(re.sub("[\u0302\u0303]", "", line)) for line in text.splitlines()) <= 80, text


def test_every_symbol_of_a_program_is_defined_once(programs):
    for program in programs:
        text = words(program)
        for kind in Statement(program).terms:
            found = kind.formulation
            used = letters(" ".join([found.value, *(text for row in found.rows for text in row)]))
            # An index is defined by the meaning of what it indexes, as in "scenario $i$".
            defined = [*(symbol for symbol, _ in found.legend), "f X", found.formula("a")]
            defined += [formula for _, meaning in found.legend for formula in re.findall(r"\$([\w\\{}]+)\$", meaning)]
            assert used <= letters(" ".join(defined)), text
            assert all(f": {prose_as_text(meaning)}" in text for _, meaning in found.legend), text
            variables = [name for names in found.variables for name in re.split(", ", names)]
            meanings = Counter(name for symbol, _ in found.legend for name in set(symbol.split(", ")))
            assert all(meanings[name] <= 1 for name in variables), text


def sets_in(ambiguity):
    return [ambiguity, *(inner for one in getattr(ambiguity, "sets", ()) for inner in sets_in(one))]


def foreign_words(risk, form):
    """Patterns for what a risk term does not have."""
    sets, branches = sets_in(risk.ambiguity), risk.measure.branches
    kinds = " ".join(kind.__name__ for one in sets for kind in type(one).__mro__)
    extras = " ".join(type(extra).__name__ for branch in branches for _, extra in branch.extras)
    orders = {one.p for one in sets if isinstance(one, ro.Wasserstein)}
    is_mean = repr(risk.measure) == "Mean()"
    has = {
        "Wasserstein|transport": orders,
        "Gelbrich": "Gelbrich" in kinds or (orders and risk.reading.kind == "quadratic"),
        "Delage|γ_1": "DelageYe" in kinds,
        "Kullback": "KullbackLeibler" in kinds,
        "chi-square": "Ellipsoid" in kinds or "ChiSquare" in kinds,
        "regime": "Regimes" in kinds,
        r"\bshape\b": any(getattr(one, "shape", None) for one in sets),
        r"\bmetric\b": any(getattr(one, "_has_metric", False) for one in sets),
        "fixed components|not fixed": any(np.any(getattr(one, "_is_fixed", False)) for one in sets),
        r"\bball\b|\bradius\b": any(one.current_radius for one in sets),
        r"p = 1\b": 1 in orders,
        "p = ∞": np.inf in orders,
        r"1/p|1/q|\^q": orders - {1, 2, np.inf},
        "minimax": type(risk.ambiguity).__name__ != "Single",
        "robust model|MA[12]?\\b": risk.approach != "WR",
        r"\bES\b|threshold|spectrum|quantile": not is_mean or form == "textbook",
        r"\bVaR\b": any(branch.curve.steps for branch in branches) or form == "textbook",
        "EVaR": "EVaR" in extras,
        "xpectile": "Expectile" in extras,
        "concave part": risk.reading.structure and risk.reading.structure.long,
        "second.stage": risk.reading.recourses,
        'textbook(?!")': form == "textbook",
        "unless|Conditions met": False,
    }
    return [pattern for pattern, is_there in has.items() if not is_there]


def test_no_explanation_speaks_of_what_its_model_does_not_have(programs):
    for program in programs[:-3]:
        # The title of a paper, or the name of a rule, may be more general.
        own = [part for part in explained(program).split("\n\n") if not part.startswith(("Source:", "Step "))]
        text = " ".join(" ".join(own).split())
        for pattern in foreign_words(program.parts[0].risk, program.form):
            assert not re.search(pattern, text), (pattern, text)


def test_no_internal_name_is_shown():
    order, radius, later = cp.Variable(8), cp.Parameter(nonneg=True, value=0.5), cp.Variable(nonneg=True)
    D, policy = ro.Random(8), ro.Policy(2, X)
    cost = np.arange(8.0) @ cp.pos(D - order) + np.full(8, 3.0) @ cp.pos(order - D)
    problems = [
        ro.Problem(cp.Minimize(WR(ro.Mean(), cost, ro.Wasserstein(np.eye(8), radius)))),
        ro.Problem(cp.Minimize(WR(ES, cp.sum(policy), REGION)), ro.for_all(policy >= X, REGION)),
        *(
            ro.Problem(cp.Minimize(x + WR(ES, ro.recourse(later, [later >= X[0] - x], [later], rule=rule), REGION)))
            for rule in (None, "affine")
        ),
    ]
    texts = [" ".join(problem.explain().split()) for problem in problems]
    for text in texts:
        assert not re.search(r"(var|param)\d|(policy|decision|parameter)\d\d|K_\d", text), text
    assert "f(decision1, X) = vector1ᵀ (X - decision1)₊ + 3 sum((decision1 - X)₊)" in texts[0]
    assert "vector1: your data, (0, 1, 2, 3, 4, 5, ...), with 8 components" in texts[0]
    assert "radius 0.5 (the parameter parameter1)" in texts[0]
    assert all("policy1.intercept" in text for text in (texts[1], texts[3]))


def test_the_program_for_es_is_rockafellar_and_uryasevs():
    text = " ".join(ro.Problem(cp.Minimize(WR(ES, AFFINE, ROWS)), [cp.sum(w) == 1]).explain().split())
    assert (
        "minimize c + (∑_i π_i u_i) / (1 - α) over w ∈ R², c, u_i subject to sum(w) = 1 w ≥ 0 w ≤ 1 "
        "u_i ≥ f(w, ξ_i) - c for all i u_i ≥ 0 for all i"
    ) in text
    assert "f(w, X) = -wᵀ X It is affine in the random vector X" in text
    assert "α: the level of the measure, here 0.75" in text
    assert "a linear program (LP) with 11 scalar variables" in text


def test_a_step_opens_with_the_facts_that_its_rule_tested():
    text = " ".join(ro.Problem(cp.Minimize(WR(ES, AFFINE, ball(2)))).explain().split())
    assert "The loss is affine in X, the ball has no support that limits X, and the measure is ES." in text
    assert "sup_P ρ_P(f) = ρ(f) + ‖φ‖_2 r ‖v‖_*" in text and "weights on the quantiles, here 2." in text


@pytest.mark.parametrize(
    ("p", "cost", "row"),
    [
        (2, "λ r²", "‖v_k‖_*² ≤ 4 λ s_k"),
        (3, "λ r^p", "‖v_k‖_* ≤ p λ^(1/p) (s_k / (p - 1))^(1/q)"),
    ],
)
def test_the_transport_dual_that_is_shown_has_the_value_of_the_one_that_is_solved(p, cost, row):
    """The text has the usual price of transport, and the program a multiple of it."""
    problem = ro.Problem(cp.Minimize(WR(ES, cp.maximum(w @ X, 0.1 - X[0]), ball(p))), [cp.sum(w) == 1])
    text = " ".join(problem.explain().split())
    assert f"c + ({cost} + ∑_i π_i u_i) / (1 - α)" in text and row in text
    assert "u_i ≥ b_k + ξ_iᵀ v_k - c + s_k for all i, k" in text
    c, price, u, s = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(8, nonneg=True), cp.Variable(2)
    rows = [cp.sum(w) == 1]
    for k, (constant, slope) in enumerate([(0, w), (0.1, np.array([-1.0, 0]))]):
        rows.append(u >= constant + ROWS @ slope - c + s[k])
        rows.append(cp.norm(slope) <= p * cp.geo_mean(cp.hstack([price, s[k] / (p - 1)]), [1, p - 1]))
    shown = cp.Problem(cp.Minimize(c + (price * 0.1**p + cp.sum(u) / 8) / 0.25), rows).solve("CLARABEL")
    assert problem.solve().value == pytest.approx(shown, rel=1e-5)


def told(term, method=never):
    return words(compile_program(cp.Minimize(term), [cp.sum(w) == 1], "reduced", method))


def test_an_affine_loss_has_no_index_for_its_pieces(programs):
    for program in programs[:-3]:
        if program.parts[0].risk.reading.is_affine and "groups" not in words(program):
            assert not re.search(r"piece k|\b[bv]_k", words(program)), words(program)
    text = told(WR(ES, AFFINE, ball(2, support=(ROWS.min(), None))))
    assert "u_i ≥ b + ξ_iᵀ v - c + (d - C ξ_i)ᵀ γ_i + s_i for all i ‖v - Cᵀ γ_i‖" in text
    assert "X ≥ 0 has C = -I and d = 0" in text


def test_the_family_of_weights_that_is_described_has_the_value_of_the_risk():
    term = WR(0.7 * ro.Mean() + 0.3 * ES, AFFINE, BOX)
    text = told(term, always)
    assert "0 ≤ ψ_i ≤ p_i / (1 - α)" in text and "All the levels share one p" in text
    assert "the levels are (0.75, 0), and their weights are (0.3, 0.7)" in text
    assert 'explain(form="textbook")' in text
    w.value = np.array([0.4, 0.6])
    p, tail = cp.Variable(8, bounds=[0.1, 0.2]), cp.Variable(8, nonneg=True)
    family = [cp.sum(p) == 1, cp.sum(tail) == 1, tail <= p / 0.25]
    described = cp.Problem(cp.Maximize((0.3 * tail + 0.7 * p) @ (-ROWS @ w.value)), family).solve("CLARABEL")
    assert term.value == pytest.approx(described, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (MA2(MIX, AFFINE, FINITE), "the levels are (0.75, 0.5, 0), and their weights are (0.2, 0.3, 0.5)"),
        (WR(MIX, AFFINE, ROWS), "changes nothing, and the program can fix c_1 = 0"),
        (WR(ES, TWO_STAGE, ROWS), "The minimum is a second stage"),
        (WR(ES, TWO_STAGE + OVERTIME, ROWS), "Each minimum is a second stage"),
        (WR(ES, TWO_STAGE, ball(1, norm=1, support=(-9, 9))), "keeps its value in the scenario or is at one of its"),
        (WR(ES, TWO_STAGE, ball(1, norm=np.inf, support=(-9, 9))), "moves up or down by one common distance"),
        (WR(ES, KINKED, KNOWN), "shows each such maximum as it stands"),
        (WR(ES, AFFINE, POLYTOPE), "Look for this step's title on the manual's page Formulations"),
        (WR(ro.Spectral(lambda u: 2 * u), AFFINE, MOMENTS), "is Spectral(your function). The measure uses a weighted"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reader_is_told_what_the_program_needs(term, expected):
    assert expected in told(term)


def test_repeats_are_printed_once_under_their_index():
    text = " ".join(ro.Problem(cp.Minimize(WR(KUSUOKA, AFFINE, FINITE))).explain().split())
    assert text.count("for n = 2, 3, for each k: thresholds") == 1 and "here 0.5 or 0.75" in text
    assert text.count("u^(n,k)_i ≥ f(w, ξ^(k)_i) - c^(n,k) for all n ∈ {2, 3}, k, i") == 1
    assert "m^(4) - β_4 ≤ h" in text


def test_terms_of_one_kind_share_a_derivation():
    limits = [WR(ro.ES(level), KINKED, BOX) <= 1 for level in (0.5, 0.6)]
    text = " ".join(ro.Problem(cp.Minimize(TERMS[0]), limits).explain().split())
    assert text.count("box of probabilities") == 1 and "The derivation for risk_2, risk_3" in text
    assert "at level 0.5:" in text and "at level 0.6:" in text and "here 0.5 or 0.6" in text


def test_a_users_own_words_are_no_template():
    class Top(extend.Reweighted):
        pass

    @extend.rule(Top, "top $1", source="Notes_1 <<a: b>>")
    def top(ball, payoff):
        """It costs $5 or $6, and is <b>[[risk]]</b> // 50% more."""
        return cp.max(payoff)

    problem = ro.Problem(cp.Minimize(WR(ES, AFFINE, Top(ROWS, 0.1))))
    text = problem.explain()
    assert all(part in text for part in ("Step 2: top $1", top.__doc__, "Source: Notes_1 <<a: b>>."))
    assert "max_(p ∈ P) ∑_i p_i u_i" in text and "u_i: a bound on the payoff in scenario i" in text
    assert r"It costs \$5 or \$6, and is &lt;b&gt;\[\[risk\]\]" in text._repr_markdown_()
    assert r"// 50\% more" in problem.compile().to_latex(standalone=True)


def test_every_formula_is_latex(programs):
    convert = pytest.importorskip("latex2mathml.converter").convert
    markdown = "\n".join(explained(program)._repr_markdown_() for program in programs)
    displays = re.findall(r"\\begin\{aligned\}\n(.*?)\n\\end\{aligned\}", markdown, re.DOTALL)
    rows = {row.replace("& ", "", 1) for display in displays for row in display.split(" \\\\\n")}
    for formula in rows | set(re.findall(r"(?<![\\$])\$((?:\\.|[^$\n])+)\$", markdown)):
        assert not re.search(r"<mi>\\[A-Za-z]", convert(formula)), formula  # That is an unknown command.
        bare = re.sub(r"\\[{}]", "", formula)
        assert bare.count("{") == bare.count("}") and not re.search(r"\^(\{[^{}]*\}|\w)\^|_(\{[^{}]*\}|\w)_", bare), (
            formula
        )


def test_a_document_has_the_derivation_and_a_fragment_the_program():
    program = ro.Problem(cp.Minimize(WR(ES, AFFINE, GELBRICH))).compile()
    document, fragment = program.to_latex(standalone=True), program.to_latex()
    assert document.isascii() and r"\subsection*{Step 1: worst case from two moments}" in document
    assert r"Filipovi\'{c}" in document
    assert "Step" not in fragment and r"$\kappa$: the worst risk" in fragment and "The loss is $f(" in fragment


def test_the_users_letters_are_not_reused():
    u, n = cp.Variable(2, "u"), cp.Variable(name="n")
    latex = ro.Problem(cp.Minimize(WR(ro.Kusuoka([ES, MIX]), u @ X + n, ROWS))).compile().to_latex()
    assert r"{\tilde{u}}^{(1)}_i \ge" in latex and r"\forall \, n" not in latex
    assert r"{u} \in \mathbb{R}^{2}" in latex


def test_an_explanation_follows_the_solve():
    problem = ro.Problem(cp.Minimize(WR(ES, KINKED, ROWS)), [cp.sum(w) == 1])
    assert "cuts" not in problem.explain()
    problem.solve(method="iterative")
    assert "Solved by cuts" in problem.explain()
    assert "as printed" in problem.explain("textbook")


def test_an_explanation_is_text_and_markdown():
    text = awkward_problem().explain()
    assert repr(text) == str(text)
    assert "X[US$ & 5%]" in text and "é价\\x1b" in text
    markdown = text._repr_markdown_()
    assert "$$\n\\begin{aligned}\n\\text{minimize}" in markdown
    assert "<b>" not in markdown and "\\input" not in markdown
    assert pickle.loads(pickle.dumps(text))._repr_markdown_() == markdown


M = cp.Variable((2, 2), "M")


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (x - (w[0] + w[1]), "x - (w[0] + w[1])"),
        (x - 2 * (w[0] - 1), "x - 2 (w[0] - 1)"),
        (-(x + 1) * -3, "-3 (-(x + 1))"),
        (cp.square(-x) + cp.sqrt(x), "(-x)² + √x"),
        (cp.square(x / 2), "((x/2))²"),
        (w @ M @ np.array([1, 2e-7]), "(Mᵀ w)ᵀ (1, 2 · 10^(-7))"),
        (cp.norm(w - 1, 1) + cp.sum_squares(w[::-1]), "‖w - 1‖_1 + ‖w[::-1]‖_2²"),
        (cp.sum(cp.multiply(w, cp.pos(X))), "sum((w ∘ (X)₊))"),
        (cp.sum_largest(w, 2), "sum_largest(w; 2)"),
        (cp.sum(M, axis=1), "sum(M, axis = 1)"),
        (sp.eye(5, 2) @ w + np.arange(5), "matrix1 w + (0, 1, 2, 3, 4)"),
        (cp.norm(M, 2, axis=0), "Pnorm(M; 2, 0)"),
        (cp.geo_mean(w, [1, 3]), "GeoMean(w; (1, 3))"),
        (cp.Variable(9, "v")[np.arange(2, 9)], "v[2:9]"),
        (w >= 0, "w ≥ 0"),
        (M >> 0, "M ⪰ 0"),
        (cp.SOC(x, w), "‖w‖_2 ≤ x"),
        (cp.ExpCone(x, x, x), "(x, x, x) ∈ ExpCone"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_printer(node, expected):
    printer = Printer([])
    assert as_text(printer.constraint(node) if isinstance(node, cp.Constraint) else printer(node)) == expected


def test_names_are_escaped_and_kept_apart():
    first, second = cp.Variable(name="cost_%"), cp.Variable(name="cost_%")
    assert as_latex(Printer([first, second])(first + second)) == r"\mathrm{cost\_\%} + \mathrm{cost\_\%\#2}"
    assert r"$\mathrm{vector1}$: your data, (0, 1, 2, 3, 4, 5, ...)" in awkward_problem().compile().to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_program_compiles_and_fits_the_page(programs, tmp_path):
    documents = dict.fromkeys(program_latex(program, standalone=True) for program in programs)
    preamble, begin, end = (
        next(iter(documents)).partition("\\begin{document}")[0],
        "\\begin{document}",
        "\\end{document}",
    )
    document = preamble + begin + "".join(one.partition(begin)[2].replace(end, "") for one in documents) + end
    (tmp_path / "all.tex").write_text(document, encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull \\hbox" not in done.stdout
