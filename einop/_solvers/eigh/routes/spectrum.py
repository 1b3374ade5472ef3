"""The route for an operator whose structure gives its whole spectrum, as `_direct.spectra` says."""

from einop._backends.composites.nesting import is_factored
from einop._direct.spectra import has_spectrum, spectrum_of
from einop._run.counting import HermitianOperator
from einop._solvers.eigh.request import Eigenpairs, Request, verified

NAME = "the exact spectrum"


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.mass or request.inverse:
        return "it says nothing of mass= or inverse="
    is_needed = request.near is not None or request.which == "smallest"
    return None if has_spectrum(operator.backend, is_needed) else "structure does not give it"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    spectrum = spectrum_of(operator.backend, is_normal=True, margin=0)
    values, norm = spectrum.values.real, float(abs(spectrum.values).max())
    wanted = request.wanted(values, norm if spectrum.errors.any() else 0)
    method = "kronecker" if is_factored(operator.backend) else "exact"
    vectors = spectrum.vectors(wanted)
    return verified(operator, request, vectors, norm, method, errors=spectrum.errors[wanted])
