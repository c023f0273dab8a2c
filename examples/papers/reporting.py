"""What the papers' scripts share: their command line, and a table of published against ours."""

import argparse
import warnings

import numpy as np

from cvxadmm.support.text import for_output

#: The paper's iteration with no aids, until max_iter or the script's own rule stops it.
EXACTLY = {"textbook": True, "eps_rel": 1e-15}


def shown(text):
    """The text as this terminal can print it."""
    return "\n".join(map(for_output, text.split("\n")))


def begin(description, draws, **more):
    """Read the command line. `more` gives the settings of a script's own flags."""
    parser = argparse.ArgumentParser(
        description=shown(description), formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small problems, and two draws")
    parser.add_argument("--draws", type=int, help=f"of each random experiment; {draws} by default")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    args = parser.parse_args()
    if args.draws is None:
        args.draws = 2 if args.quick else draws
    if args.draws < 1:
        parser.error("--draws must be at least 1")
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    print(shown(description))
    print(f"Every run is a textbook one. Draws: {args.draws}, shown as median (least to most).")
    return args


def spread(values, form=".3g"):
    low, middle, high = (format(f(values), form) for f in (np.min, np.median, np.max))
    return middle if low == high else f"{middle} ({low} to {high})"


def section(title):
    print(shown(f"\n{title}\n  {'':42}{'published':28}ours"))


def row(claim, published, ours, holds=None):
    """One line. `holds` says whether ours bears the paper out, if there is anything to judge."""
    verdict = ""
    if holds is not None:
        verdict = "reproduces" if holds else "DOES NOT REPRODUCE"
    print(shown(f"  {claim:41} {published!s:27} {ours!s:38} {verdict}".rstrip()), flush=True)
