"""One file a method. A program goes to the first that applies, so the more special ones come first."""

from robustopt.solving.attempt import Method
from robustopt.solving.methods.band import Band
from robustopt.solving.methods.bundle import Bundle
from robustopt.solving.methods.direct import Direct

METHODS = (Band(), Bundle(), Direct())
OPENINGS: tuple[Method, ...] = ()
