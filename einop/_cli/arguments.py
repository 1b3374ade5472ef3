"""The parser of all commands. Each command's module gives its options, its example and `run`."""

import argparse
from typing import NoReturn

from einop import __version__
from einop._cli import compress, decompress, faces, outputs, pca, svd, transform, tucker
from einop._cli.messages import printable

_COMMANDS = svd, pca, transform, compress, tucker, decompress, faces


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"einop: error: {printable(message)}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="einop",
        description="Singular triplets of tensors, and tools built on them.",
        epilog="Exit status: 1 for bad input, 2 for bad usage, 3 if a solve did not converge.",
    )
    top.add_argument("--version", action="version", version=f"einop {__version__}")
    chosen = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = chosen.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=f"Example: einop {name} {module.EXAMPLE}",
        )
        command.set_defaults(run=module.run, command=name, **dict.fromkeys(outputs.OPTIONS))
        module.add_options(command)
        _add_common(command)
    return top


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--force", "--overwrite", action="store_true", help="overwrite output files that exist")
    add("--json", action="store_true", help="print the report as JSON")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="report progress on stderr (default: at a terminal)",
    )
