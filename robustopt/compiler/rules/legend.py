"""The LaTeX and the legend entries that several rules share."""

MOMENTS = (
    r"b, v: the loss is $b(a) + v(a)^\top X$",
    r"\mu!, L!: the mean of $X$, and a factor of its covariance $L L^\top$",
)
MEAN = r"<<total: g@_1 (b + v^\top \mu!) // b + v^\top \mu!>>"
TOTAL = "<<total: g@_1: the distortion at 1>>"
MOVING = "<<fixed: on the components that are not fixed>>"
GELBRICH_RADIUS = (
    rf"<<radius: r, \|\cdot\|_*: the radius, and the <<metric: dual of its metric // Euclidean norm>> {MOVING} >>"
)
WASSERSTEIN_RADIUS = (
    rf"r, \|\cdot\|_*: the radius, and the dual of the ball's norm <<metric: with its metric>> {MOVING}"
)
VARIANCE = r"<<variance: + \eta@ \| {L!}^\top v \|_2^2>>", r"<<variance: \eta@: the weight of the variance>>"
RADIUS = "r: the radius"
