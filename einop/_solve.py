"""The private path that pickles of version 0.2.0 name, as an alias of today's module."""

import sys

from einop._solvers.svd import compare

sys.modules[f"{__name__}.compare"] = compare
