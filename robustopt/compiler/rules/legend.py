"""The LaTeX, the legend entries and the phrases that several rules share."""

MOMENTS = (
    r"b, v: the constant and the slope of the loss, so that $f(a, X) = b(a) + v(a)^\top X$",
    r"\mu!, L!: the <<radius: nominal>> mean of $X$, and a square root of its covariance matrix $L L^\top$",
)
ONE_FACTOR = "b, v: the constant and the slope of the loss, so that $f(a, X) = b(a) + v(a) X$"
PIECES = r"b_k, v_k: the constant and the slope of piece $k$ of the loss, which is $b_k(a) + v_k(a)^\top X$"
LINES = (
    r"b_k, \theta_k, v: the parts of the loss, which is $\max_k (b_k(a) + \theta_k v(a)^\top X)$ for fixed numbers "
    r"$\theta_k$"
)
BLOCKS = (
    "<<blocks: b_0, m: the constant of the loss, and a component of $X$. The loss is $b_0$ plus, for each $m$, the "
    r"largest of the pieces $k \in m$ that depend on that component>>"
)
TANGENTS = (
    r"<<kinks: \mathcal{T}: the polytope of the constants and slopes of the tangents to the loss's concave part>>"
)
MEAN = r"<<total: \rho@(1) (b + v^\top \mu!) // b + v^\top \mu!>>"
TOTAL = r"<<total: \rho@(1): the risk of a certain loss of 1, here [[total]]>>"
LEVEL = r"\alpha@: the level of the measure, here [[level]]"
VARIANCE = (
    r"<<variance: + \eta@ \| {L!}^\top v \|_2^2>>",
    r"<<variance: \eta@: the weight of the variance in the measure, here [[variance]]>>",
)
SAMPLE = r"\xi!_i, \pi!_i: scenario $i$ of [[scenarios]], and its <<no Single: nominal>> probability"
SCENARIO = r"\xi!_i: scenario $i$<<Polytope: , of any model>>"
RADIUS = "r: the radius, here [[radius]]"
NORM = r"\|\cdot\|: the norm that measures a move, here the [[norm]]<<metric: , weighted by the metric>>"
DUAL_NORM = r"\|\cdot\|_*: [[dual]]"
GELBRICH_RADIUS = f"<<radius: {RADIUS} >>", f"<<radius: {DUAL_NORM} >>"
ORDERS = (
    "<<p=other: p, q: the order of the ball, here [[order]], and the number with $1/p + 1/q = 1$, here [[conjugate]]>>"
)
DELAGE_YE = (
    r"<<DelageYe: \gamma_1, \gamma_2: the set's bounds on the mean and on the second moment, here [[gamma1]] and "
    "[[gamma2]]>>"
)
KINKED = (
    r"b, v, \theta_k, d_{km}, D_{km}: the parts of the loss, which is "
    r"$b + v^\top X - \sum_k \theta_k \max_m (d_{km} + D_{km}^\top X)$ with $\theta \ge 0$"
)
WEIGHT_AND_ORDER = (
    r"\eta@, d@: the factor on the norm in the measure, and the order of that norm, here [[measure order]]"
)
TOP_WEIGHT = (
    r"<<no mean: \|\phi@\|_\infty: the largest weight that the measure puts on a quantile, here [[largest weight]]>>"
)
ON_A_DISC = r"\gamma@, y@, z@: the variables of the dual of the maximum over the disc"
PRICE = r"<<no p=inf: \lambda@: the price of transport>>"
MOVED = "u@_i: a bound on the [[noun]] in scenario $i$ after its worst move<<no p=inf: , less the price of that move>>"


def gain_row(norm: str, bound: str) -> str:
    """That `bound` is at least what the best move adds to an affine function, whose slope has this dual norm."""
    return (
        rf"<<p=1: {norm} \le \lambda@>> <<p=2: {norm}^2 \le 4 \lambda@ {bound}, \ {bound} \ge 0>> "
        rf"<<p=other: {norm} \le p \, {{\lambda@}}^{{1/p}} ({bound} / (p - 1))^{{1/q}}>> "
        rf"<<p=inf: r {norm} \le {bound}>>"
    )


# A template names one of these as [[name]].
PHRASES = {
    "noun": "<<payoffs: payoff // <<steps: payoff // loss>> >>",
    "to p": "<<p=2: ^2>><<p=other: ^p>>",
    "to q": "<<p=2: ^2>><<p=other: ^q>>",
    "budget": r"<<no p=inf: \lambda@ r[[to p]] +>>",
    "dual": (
        "<<metric: the dual of the weighted norm that measures a move // the [[dual norm]], which is the dual of the "
        "norm that measures a move>>"
        "<<fixed: , taken on the components that are not fixed>>"
    ),
    "exchange": (
        "<<no Single: The set is convex, so the minimax theorem lets us take that minimum outside the supremum over "
        "the set, where it joins the minimum over the decisions.>>"
    ),
    "remains": "What remains is the <<no Single: largest>> expectation",
    "nominal": "The first term is taken under the centre of the ball alone, and the next step writes it out.",
    "own worst point": (
        r"At $p = \infty$ each scenario can move by up to the radius, whatever the others do. So the worst case moves "
        "each scenario to the point where its loss is largest."
    ),
    "pricing": (
        r"<<p=inf: [[own worst point]] $$[[risk]] = \sum_i \pi_i \max_{\|\xi - \xi_i\| \le r} [[payoff:\xi]]$$ // "
        "A distribution in the ball arises by moving the scenarios, within a budget for transport. Lagrangian duality "
        r"replaces that budget by a price $\lambda$. Each scenario then moves on its own, to the point $\xi$ "
        "<<support: of the support>> where the [[noun]] less the cost of the move is largest: "
        r"$$[[risk]] = \min_{\lambda \ge 0} \lambda r[[to p]] + "
        r"\sum_i \pi_i \sup_\xi \Big( [[payoff:\xi]] - \lambda \|\xi - \xi_i\|[[to p]] \Big)$$>>"
    ),
    "best move": (
        r"<<p=inf: The best move adds $r \|v\|_*$ to an affine function with slope $v$.>> "
        r"<<p=1: An affine function with slope $v$ gains nothing by a move if $\|v\|_* \le \lambda$, and otherwise "
        "gains without limit.>> "
        r"<<p=2: The best move adds $\|v\|_*^2 / (4 \lambda)$ to an affine function with slope $v$.>> "
        r"<<p=other: The best move adds $(p - 1) \lambda (\|v\|_* / (p \lambda))^q$ to an affine function with slope "
        "$v$.>>"
    ),
    "far move": (
        "At $p = 1$ it costs the same to move a little probability far as to move much probability a short way. So the "
        "worst case sends a vanishing probability far out, in the direction in which the loss rises fastest."
    ),
    "top weight": (
        "<<mean: The mean then rises by the radius times the Lipschitz constant: // That probability lands in the top "
        "quantile. So the risk rises by the radius, times the weight of that quantile, times the Lipschitz constant:>>"
    ),
    "steepest payoff": (
        "The [[noun]] is convex in $X$, so its expectation rises by the radius times its steepest slope: "
        r"$$[[risk]] = \mathbb{E}[[[payoff]]] + r <<steps: <<no excess: \max_j |\phi_j|>> >> \operatorname{Lip}(f)$$ "
        "[[nominal]]"
    ),
    "ball on the line": (
        r"Moving $X$ by $\delta$ changes the loss by $v^\top \delta$, which is at most $\|v\|_*$ times the length of "
        r"the move. So the distributions of the loss form a Wasserstein ball on the real line, of radius $r \|v\|_*$."
    ),
    "rise of quantiles": (
        "<<mean: In that ball the mean can rise by the radius and no more. // The measure is a weighted sum of "
        "quantiles, so Hölder's inequality bounds how far it can rise in that ball, and the bound is tight.>> "
        "The ambiguity therefore adds a norm penalty to the nominal risk: $$[[risk]] = [[value]]$$ [[nominal]]"
    ),
    "rise of an event": (
        "If an event has the nominal probability $s$, the largest probability that the ball can give it depends on $s$ "
        r"alone. Call it $h(s)$. <<KullbackLeibler: It is the $h \ge s$ at which the divergence between the "
        "probabilities $(h, 1 - h)$ and $(s, 1 - s)$ reaches the radius. // <<ChiSquare: For the radius $r$ it is // "
        "This ellipsoid is a chi-square ball of some radius $r$, for which it is>> "
        r"$\min(1, s + \sqrt{r s (1 - s)})$.>>"
    ),
    "capped": (
        "<<TwoMoments: <<quadratic: First let the set also hold smaller covariances. That leaves the robust model as "
        "it is, because a distribution can spend spare variance far out, where the loss is low.>> >>"
    ),
    "Cantelli": r". At the level $\alpha$ it is $\sqrt{\alpha / (1 - \alpha)}$",
    "priced move": (
        r"<<radius: The ball can also move $X$. Duality charges that move at a price $\gamma$, and the best move then "
        "adds a constant to each piece.>>"
    ),
    "printed quadratic": (
        r"The quadratic is $Q(X) = y_0 + 2 y^\top X + X^\top Y X$. <<radius: Its largest expectation over the ball is "
        r"written as its own dual, with a price $\gamma$ and two matrix inequalities.>>"
    ),
    "tail bound": (
        r"For such a loss the worst VaR and the worst ES are equal. Both are the least $\tau$ that the loss exceeds "
        r"with a probability of at most $1 - \alpha$. Take a quadratic $Q \ge 0$ that is at least $\eta$ wherever the "
        r"loss exceeds $\tau$. It gives a bound on that probability, and by duality the best such bound is exact: "
        r"$$P(f > \tau) \le \mathbb{E}_P[Q] / \eta$$ [[printed quadratic]]"
    ),
    "concave part": (
        "<<kinks: The concave part of the loss is the least of its tangents, so the program also chooses a tangent to "
        "stand in for it.>>"
    ),
    "majorant": (
        "The expectation of a quadratic function $Q$ of $X$ depends on those two moments alone. If $Q$ lies above the "
        "[[noun]] everywhere, its expectation bounds that of the [[noun]], and by duality the best such bound is "
        r"exact: $$[[risk]] = \min_Q \{ \sup_P \mathbb{E}_P[Q] : Q(\xi) \ge [[payoff:\xi]] \text{ for all } \xi \}$$"
    ),
    "whitened": (
        r"Write $X = \mu + L z <<radius: + r \delta>>$, where $z$ <<DelageYe: is measured in standard deviations // "
        r"has mean 0 and the identity as its covariance>><<radius: , and $\delta$ is a move that the ball allows. "
        r"The move is charged $\gamma \|\delta\|^2$, for a price $\gamma$>>."
    ),
    "cuts": (
        "Written out, this would be a large program. So the risk is replaced by one variable $t$, and the solve adds "
        "lower bounds on $t$, called cuts, as it needs them."
    ),
    "weighted sums": (
        r"The risk is the largest of a family of weighted sums of the scenario losses: $$[[risk]] = "
        r"\max_{\psi \in \mathcal{Q}} \sum_i \psi_i f(a, \xi_i)$$ "
        r"<<mean: Here each $\psi$ is [[probabilities]]. // <<mixture: For ES at a level $\alpha$, the family holds "
        r"all weights that sum to 1 and obey $0 \le \psi_i \le p_i / (1 - \alpha)$, where $p$ is [[probabilities]]. "
        r"<<mixed: For this measure, $\psi$ is a weighted sum of one such vector for each level, with the mean counted "
        "as ES at level 0. [[levels and weights]]. <<no Single: <<WR: All the levels share one $p$. // Each level has "
        r"its own $p$.>> >> // Here $\alpha$ is [[level]].>> >> >>"
    ),
    "probabilities": (
        "the vector of the scenarios' probabilities <<no Single: under any <<WR: distribution in the set // "
        "<<FiniteSet: mixture of the models // distribution in the set>> >> >>"
    ),
    "levels and weights": "From the highest down, the levels are [[levels]], and their weights are [[weights]]",
    "dualized": (
        "The program below shows each such maximum as it stands. Before the solve, the maximum is replaced by its "
        "conic dual, which is a minimum over further variables."
    ),
    "VaR bound": (
        r"VaR is at most $x$ exactly when the loss exceeds $x$ with a probability <<right: below // of at most>> "
        r"$1 - \alpha$<<no Single: , under every distribution in the set>>."
    ),
    "envelope": (
        "The concave envelope of a distortion is the least concave distortion above it<<VaR: , which for VaR is ES at "
        r"the same level>>. The two have the same worst case here, so from now on $\rho$ stands for the envelope."
    ),
    "disc": (
        r"The ball lets the pair of the loss's mean and standard deviation move within a disc of radius $r \|v\|_*$."
    ),
    "variance on a disc": (
        "The measure is a quadratic function of that pair. Its maximum over the disc equals its Lagrangian dual, a "
        r"minimum over a price $\gamma$ and two more variables, $y$ and $z$."
    ),
    "on the region": (
        "<<vertices: The loss is convex in $X$, so it is largest at one of the region's [[vertices]] vertices, and the "
        "program has a constraint for each. // <<multiplier: The region is an ellipsoid, so the S-lemma turns a bound "
        "on the loss over it into a matrix inequality. // <<dual: The largest value of an affine piece on the region "
        "is a conic program. [[dualized]]>> >> >>"
    ),
    "bounded above": (
        "At $p = 1$ a little probability can move arbitrarily far, so the robust model exists only if the loss is "
        "bounded above on the support. <<unbounded: The support is unbounded, so the program allows only decisions "
        "whose loss does not rise in its unbounded directions. // The support is bounded, so that holds for every "
        "decision.>>"
    ),
    "EVaR": (
        r"EVaR is a minimum of an expectation, over a shift $y$ and a scale $t$: $$\mathrm{EVaR}(f) = "
        r"\min_{y, t > 0} \Big( y + (\eta - 1) t + \mathbb{E}[t \exp((f - y) / t)] \Big)$$ "
        "<<sum: <<hinges: Each other part of the measure is such a minimum too, over a threshold $x$.>> The parts add "
        "up under one expectation.>> The function under the expectation is called the payoff $H$. A bound on it in one "
        "scenario is an exponential cone constraint."
    ),
}
