"""`python -m cvxadmm warm-up`."""

import argparse
import sys
import time

from cvxadmm import __version__
from cvxadmm.support.loop_cache import LoopCache
from cvxadmm.warm_up import warm_up


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m cvxadmm")
    parser.add_argument("--version", action="version", version=f"cvxadmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("warm-up", help="compile every loop now, so that no solve has to")
    parser.parse_args(arguments)

    began = time.perf_counter()
    warm_up(lambda kind: print(kind, flush=True))
    if LoopCache.unsaved:
        sys.exit(
            f"{len(LoopCache.unsaved)} compiled loops could not be saved. "
            "Set NUMBA_CACHE_DIR to a folder that can be written to and has room."
        )
    print(f"The loops are compiled and cached ({time.perf_counter() - began:.0f} s).")


if __name__ == "__main__":
    main()
