"""Print the held-out errors and times of curves and pairs, and their cost at width."""

import argparse
import warnings
from collections.abc import Sequence

from benchmarks.curves.accuracy import METHODS, accuracy
from benchmarks.curves.tables import TABLES
from benchmarks.curves.width import width


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--no-ebm", action="store_true", help="leave out the slowest")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--wide", nargs="*", type=int, default=[2000, 1000])
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        accuracy(
            options.tables, METHODS[: -1 if options.no_ebm else None], options.folds
        )
    if options.wide:
        width(*options.wide)


if __name__ == "__main__":
    main()
