"""The private paths that pickles of version 0.1.0 name, as aliases of today's modules."""

import importlib
import sys

_MOVED = {
    "bidiagonalize": "_solve.bidiagonalize",
    "compare": "_solve.compare",
    "ledger": "_routes.monitor",
    "result": "_solve.result",
    "svd": "_solve.svd",
    "svds": "_solve.svds",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"einop.{_new}")
