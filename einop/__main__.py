"""The command as a process."""

import gc
import sys


def run() -> int:
    # Imports leave no garbage, and looking for it takes a quarter of their time.
    gc.disable()
    from einop._cli import main

    gc.freeze()
    gc.enable()
    try:
        return main()
    finally:
        gc.freeze()  # nor need Python look when it exits


if __name__ == "__main__":
    sys.exit(run())
