"""The route for an operator whose structure gives its whole spectrum, as `_direct.spectra` says."""

import numpy as np

from einop._backends.composites.nesting import is_factored
from einop._direct.spectra import has_spectrum, spectrum_of
from einop._run.counting import CountingOperator
from einop._run.triplets import Triplets, verified
from einop._solvers.svd.request import NEEDS_ITERATION, Request

NAME = "the exact spectrum"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if not request.allows_shortcuts:
        return NEEDS_ITERATION
    is_known = has_spectrum(operator.backend, is_needed=request.which == "smallest")
    return None if is_known else "structure does not give it"


def run(operator: CountingOperator, request: Request) -> Triplets:
    spectrum = spectrum_of(operator.backend, margin=0)
    sizes = abs(spectrum.values)
    order = np.argsort(-sizes if request.which == "largest" else sizes, kind="stable")
    wanted = order[: request.count(sizes[order], norm := float(sizes.max()))]
    request.require_room(operator, len(wanted))
    values, right = spectrum.values[wanted], spectrum.vectors(wanted)
    phases = np.exp(1j * np.angle(values)) if values.dtype.kind == "c" else np.copysign(1, values)
    left = phases[:, None] * (right if spectrum.is_normal else spectrum.vectors(wanted, True))
    method = "kronecker" if is_factored(operator.backend) else "exact"
    found = Triplets(left, abs(values), right, norm, method, errors=spectrum.errors[wanted])
    return verified(operator, found.with_cutoff(request.cutoff))
