"""The private paths that pickles of version 0.1.0 name, as aliases of today's modules."""

import importlib
import sys

_MOVED = {
    "bidiagonalize": "_solvers.bidiagonalize",
    "compare": "_solvers.svd.compare",
    "ledger": "_run.monitor",
    "result": "_solvers.svd.result",
    "svd": "_solvers.svd.shortcomings",
    "svds": "_solvers.svd.svds",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"einop.{_new}")
