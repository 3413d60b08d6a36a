"""One file a method. A program goes to the first that applies, so the more special ones come first."""

from robustopt.solving.methods.band import Band
from robustopt.solving.methods.bundle import Bundle
from robustopt.solving.methods.direct import Direct
from robustopt.solving.methods.holdings import Holdings

METHODS = (Band(), Bundle(), Direct())
OPENINGS = (Holdings(),)
