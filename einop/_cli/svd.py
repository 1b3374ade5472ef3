"""`einop svd`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from einop._applications.common.land import svd_with_land
from einop._cli import inputs, options, outputs
from einop._cli.messages import note
from einop._cli.reports import Report, numbers
from einop._solvers.components import uncertain_values
from einop._solvers.svd.request import METHODS

SUMMARY = "Find the largest or smallest singular triplets."
EXAMPLE = "field.nc -k 5 --cols time -o triplets.nc"

_PASSED_ON = "which", "method", "tol", "error", "threshold", "checkpoint", "progress"


def add_options(command: ArgumentParser) -> None:
    options.add_input(command)
    options.add_rank(command).add_argument(
        "--threshold",
        type=float,
        help="or every triplet whose value is at least this; at most, with --which smallest",
    )
    options.add_split(command)
    add = command.add_argument
    add("--which", choices=("largest", "smallest"), default="largest", help="default: largest")
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add(
        "--tol", type=float, help="the residual relative to the norm (default: 1e-10; float32 1e-5)"
    )
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    options.add_output(command, "save the triplets as NetCDF")
    options.add_plot(command, "the spectrum")


def run(args: Namespace) -> Report:
    outputs.check(args, args.input)
    data = inputs.read(args, inputs.split_names(args))
    tensor, rows, cols = inputs.with_split(args, data)
    given = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    note(args, "solving")
    result = svd_with_land(tensor, args.k, rows=rows, cols=cols, **given)
    facts = {
        "row_shape": list(result.U.shape[:-1]),
        "col_shape": list(result.V.shape[:-1]),
        "k": len(result.s),
        "singular_values": numbers(result.s),
        "residuals": numbers(result.residuals),
        **{name: getattr(result, name) for name in ("converged", "method", "products", "passes")},
        **outputs.written(args, result, inputs.source(args, data), result.plot),
    }
    doubt = uncertain_values("s", result.s, result._accuracy.errors or result.residuals)
    worded = {"no_certain_digit": doubt} if doubt else {}
    return Report(facts, ("singular_values", "residuals"), worded)
