"""Singular triplets, eigenpairs and least squares for tensors that are never formed."""

import importlib
from typing import TYPE_CHECKING, Any

from einop import algebra as algebra

__version__ = "0.4.0"

# Each module loads when one of its names is first used, so a program pays only for its own.
_HOMES = {
    "EinsteinOperator": "_operators.operator",
    "check_adjoint": "_solvers.adjoint",
    "from_blocks": "_operators.blocks",
    "from_einsum": "_operators.einsum",
    "kron": "_operators.kronecker",
    "kronsum": "_operators.kronecker",
    "vstack": "_operators.stacks",
    "hstack": "_operators.stacks",
    "block": "_operators.block_matrix",
    "diag": "_operators.diagonal",
    "eye": "_operators.diagonal",
    "inv": "_solvers.systems.inverse",
    "cholesky": "_operators.cholesky",
    "jacobian": "_operators.derivatives",
    "hessian": "_operators.derivatives",
    "svd": "_solvers.svd.entry",
    "ConvergenceWarning": "_run.shortcomings",
    "SVDResult": "_solvers.svd.result",
    "eigh": "_solvers.eigh.entry",
    "EighResult": "_solvers.eigh.result",
    "solve": "_solvers.systems.solve",
    "SolveResult": "_solvers.systems.solve",
    "lstsq": "_solvers.systems.lstsq.entry",
    "LstsqResult": "_solvers.systems.lstsq.result",
    "norm": "_solvers.norms",
    "cond": "_solvers.conditioning",
    "null_space": "_solvers.null_space",
    "trace": "_solvers.functions.trace.entry",
    "logdet": "_solvers.functions.trace.entry",
    "Estimate": "_solvers.functions.estimate",
    "diagonal": "_solvers.functions.diagonal",
    "funm": "_solvers.functions.funm",
    "expm": "_solvers.functions.expm",
    "spectrum": "_solvers.functions.spectrum",
    "Spectrum": "_solvers.functions.spectrum",
    "eig": "_solvers.eig.entry",
    "EigResult": "_solvers.eig.result",
    "Step": "_run.monitor",
    "bidiagonalize": "_solvers.bidiagonalize",
    "Bidiagonalization": "_solvers.bidiagonalize",
    "svds": "_solvers.svd.svds",
    "NoConvergence": "_solvers.svd.svds",
    "compare": "_applications.comparison.entry",
    "Comparison": "_applications.comparison.entry",
    "PCA": "_applications.pca.model",
    "compress": "_applications.compression.entry",
    "Compressed": "_applications.compression.compressed",
    "tucker": "_applications.tucker.entry",
    "Tucker": "_applications.tucker.tensor",
    "FaceRecognizer": "_applications.recognition.model",
    "load": "_applications.loading",
    "read_images": "_readers.images",
    "read_video": "_readers.video",
}

if TYPE_CHECKING:
    from einop._applications.comparison.entry import Comparison as Comparison
    from einop._applications.comparison.entry import compare as compare
    from einop._applications.compression.compressed import Compressed as Compressed
    from einop._applications.compression.entry import compress as compress
    from einop._applications.loading import load as load
    from einop._applications.pca.model import PCA as PCA
    from einop._applications.recognition.model import FaceRecognizer as FaceRecognizer
    from einop._applications.tucker.entry import tucker as tucker
    from einop._applications.tucker.tensor import Tucker as Tucker
    from einop._operators.block_matrix import block as block
    from einop._operators.blocks import from_blocks as from_blocks
    from einop._operators.cholesky import cholesky as cholesky
    from einop._operators.derivatives import hessian as hessian
    from einop._operators.derivatives import jacobian as jacobian
    from einop._operators.diagonal import diag as diag
    from einop._operators.diagonal import eye as eye
    from einop._operators.einsum import from_einsum as from_einsum
    from einop._operators.kronecker import kron as kron
    from einop._operators.kronecker import kronsum as kronsum
    from einop._operators.operator import EinsteinOperator as EinsteinOperator
    from einop._operators.stacks import hstack as hstack
    from einop._operators.stacks import vstack as vstack
    from einop._readers.images import read_images as read_images
    from einop._readers.video import read_video as read_video
    from einop._run.monitor import Step as Step
    from einop._run.shortcomings import ConvergenceWarning as ConvergenceWarning
    from einop._solvers.adjoint import check_adjoint as check_adjoint
    from einop._solvers.bidiagonalize import Bidiagonalization as Bidiagonalization
    from einop._solvers.bidiagonalize import bidiagonalize as bidiagonalize
    from einop._solvers.conditioning import cond as cond
    from einop._solvers.eig.entry import eig as eig
    from einop._solvers.eig.result import EigResult as EigResult
    from einop._solvers.eigh.entry import eigh as eigh
    from einop._solvers.eigh.result import EighResult as EighResult
    from einop._solvers.functions.diagonal import diagonal as diagonal
    from einop._solvers.functions.estimate import Estimate as Estimate
    from einop._solvers.functions.expm import expm as expm
    from einop._solvers.functions.funm import funm as funm
    from einop._solvers.functions.spectrum import Spectrum as Spectrum
    from einop._solvers.functions.spectrum import spectrum as spectrum
    from einop._solvers.functions.trace.entry import logdet as logdet
    from einop._solvers.functions.trace.entry import trace as trace
    from einop._solvers.norms import norm as norm
    from einop._solvers.null_space import null_space as null_space
    from einop._solvers.svd.entry import svd as svd
    from einop._solvers.svd.result import SVDResult as SVDResult
    from einop._solvers.svd.svds import NoConvergence as NoConvergence
    from einop._solvers.svd.svds import svds as svds
    from einop._solvers.systems.inverse import inv as inv
    from einop._solvers.systems.lstsq.entry import lstsq as lstsq
    from einop._solvers.systems.lstsq.result import LstsqResult as LstsqResult
    from einop._solvers.systems.solve import SolveResult as SolveResult
    from einop._solvers.systems.solve import solve as solve
else:
    __all__ = ["algebra", *_HOMES]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'einop' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"einop.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
