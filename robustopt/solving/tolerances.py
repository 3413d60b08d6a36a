"""The numbers that decide whether an answer is accepted. All are relative, so none depends on the units."""

from robustopt import evaluation

TOLERANCE = evaluation.TOLERANCE
"""1e-6, the largest gap of an exact answer. `solve(tolerance=)` sets the gap that must be reached."""

MARGIN = 0.1
"""The share of the tolerance that a part may use up when others add their own errors to it."""

LEEWAY = 0.01
"""The share of the tolerance by which a careful attempt loosens the user's limits. A limit at the very extreme of what
can be reached leaves the feasible set no interior, and has no finite price."""

CANCELLATION = 1e-2
"""A value whose terms nearly cancel has few digits of its own. Its errors are judged against at least this share of
the size of those terms."""

NOISE = 1e-7
"""A variable or a risk below this share of its usual size cannot be told from a solver's 0."""

ROUNDING = 1e-12
"""A number below this share of its terms is what floating point leaves of 0."""

LAST_BITS = 2.0**-51
"""The share of its terms by which floating point alone can make a row miss."""

SLIGHT = 1e-3
"""A quantity below this share of what stands beside it is in the solver's last digits. If the objective is, or a
loss's variation beside its level, then the answer is solved for again at a scale that shows it."""

FAINT = 1e-5
"""A term below this share of its row may be lost to the solver. So a decision that is more than 1 / FAINT times its
natural size has left the constraints' constants behind."""

ROUGH = 1e-3
"""The most by which a printed SDP may miss, and still have its decision proved by the reduced program's bound."""
