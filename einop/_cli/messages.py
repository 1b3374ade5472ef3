"""What the commands say on standard error: one line each."""

import re
import sys
from argparse import Namespace


def say(message: str) -> None:
    one_line = re.sub(r"\s*\n\s*", " ", message.strip())
    print(f"einop: {printable(one_line)}", file=sys.stderr, flush=True)


def note(args: Namespace, stage: str) -> None:
    if args.progress:
        say(printable(stage))


def printable(text: str) -> str:
    """Names from users' files, with nothing left in them that a terminal would obey."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
