"""The `einop` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from einop._cli.arguments import parser
from einop._cli.messages import say
from einop._run.shortcomings import ConvergenceWarning
from einop._support.wording import with_flags

_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 3, 130
_FLAGS = {"k": "-k", "n_components": "-k", "weights": "--coslat"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = parser().parse_args(argv)
    args.progress = sys.stderr.isatty() if args.progress is None else args.progress
    flags = {name: f"--{name.replace('_', '-')}" for name in vars(args)}
    try:
        with warnings.catch_warnings(record=True) as caught, with_flags(flags | _FLAGS):
            warnings.simplefilter("default", UserWarning)
            report = args.run(args)
    except (ValueError, TypeError, OSError, ImportError, IndexError, MemoryError) as error:
        say(f"error: {str(error) or type(error).__name__}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        say("error: interrupted")
        return _INTERRUPTED
    for message in dict.fromkeys(
        str(w.message) for w in caught if isinstance(w.message, UserWarning)
    ):
        say(f"warning: {message}")
    try:
        print(report.as_json() if args.json else report.as_text(sys.stdout.encoding), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        if not isinstance(error, BrokenPipeError):  # there the reader has just had enough
            say(f"error: cannot print the report ({error.strerror})")
            return _BAD_INPUT
    return _NOT_CONVERGED if any(w.category is ConvergenceWarning for w in caught) else 0
