"""Fits the two constants of the accurate method's error bar to a run of wide.py, and tries them on families left out.

python benchmarks/bars.py                     on the recorded run
python benchmarks/bars.py wide/wide.csv
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import wide
from records import HERE, Row, markdown, read

from minikcw.koopmans.method_error import Calibration

GOALS = {1: 0.7, 2: 0.9}  # the share of the errors that each multiple of the bar is to cover
TRIED = [Calibration(floor / 100, slope / 20) for floor, slope in product(range(50), range(30))]


def bars(rows: list[Row], calibration: Calibration) -> np.ndarray:
    measures = ([float(row[name] or 0) for name in wide.MEASURES] for row in rows)
    return np.array([np.linalg.norm([*own[:2], *calibration.terms(*own[2:])]) for own in measures])


def loss(sizes: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Of each solid, as in quantile regression."""
    misses = ((sizes - multiple * found, share) for multiple, share in GOALS.items())
    return sum(np.maximum(share * miss, (share - 1) * miss) for miss, share in misses)


def sizes_of(rows: list[Row]) -> np.ndarray:
    return np.abs(list(wide.errors(rows, "accurate").values()))


def fitted(rows: list[Row]) -> Calibration:
    sizes = sizes_of(rows)
    return min(TRIED, key=lambda calibration: loss(sizes, bars(rows, calibration)).sum())


def left_out(rows: list[Row]) -> np.ndarray:
    """The bar of each solid, with constants from the other families alone."""
    families = [wide.SOLIDS[row["solid"]]["family"] for row in rows]
    without = {
        name: fitted([row for row, own in zip(rows, families, strict=True) if own != name]) for name in set(families)
    }
    return np.concatenate([bars([row], without[name]) for row, name in zip(rows, families, strict=True)])


def table(rows: list[Row]) -> str:
    sizes = sizes_of(rows)
    ways = {
        "fitted on all": bars(rows, fitted(rows)),
        "each family left out": left_out(rows),
        "one bar for all": np.full(len(rows), np.quantile(sizes, 2 / 3)),
    }
    lines = [["bar", "covers", "twice it covers", "median", "loss"]]
    for name, found in ways.items():
        shares = (f"{np.mean(sizes <= multiple * found):.0%}" for multiple in GOALS)
        lines.append([name, *shares, f"{np.median(found):.2f}", f"{loss(sizes, found).mean():.3f}"])
    return markdown(lines)


def main() -> int:
    path = Path(sys.argv[1]) if sys.argv[1:] else HERE / "wide.csv"
    rows = [row for row in read(path) if (row["method"], row["quality"]) == ("accurate", "normal")]
    print(fitted(rows), table(rows), sep="\n", end="")
    return 0


if __name__ == "__main__":
    sys.exit(main())
