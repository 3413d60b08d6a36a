"""A limit on the number of holdings: a good portfolio at once, a tight bound, and then a proof."""

from robustopt.solving.methods.holdings.method import Holdings

__all__ = ["Holdings"]
