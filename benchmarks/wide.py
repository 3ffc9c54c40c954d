"""Gaps of the 55 solids of solids-wide.csv against experiment, each from its structure alone.

python benchmarks/wide.py --out wide                       KI by the accurate method, and the tuned hybrid
python benchmarks/wide.py --out wide --only Si MgO --quality quick

It writes wide.csv and wide.png to that folder, and prints the errors by family. Running it again resumes, and several
processes may share the folder. The recorded run is benchmarks/wide.csv.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import ase
import numpy as np
from records import HERE, Row, Table, commit, markdown, options, read
from wide_figure import plot

import minikcw

SOLIDS = {row["solid"]: row for row in read(HERE / "solids-wide.csv")}
METHODS: dict[str, dict[str, Any]] = {
    "accurate": {"method": "accurate"},
    "tuned": {"hybrid": "tuned", "stop_after": "hybrid"},
}
PUBLISHED = ["HSE06", "G0W0", "QPG0W0", "QSGW_vertex"]
TITLES = {"accurate": "KI", "tuned": "tuned hybrid", "mean": "their mean"}
TITLES |= {column: column.replace("_", " with ") for column in PUBLISHED}
MEASURES = ["numerical", "start", "tuned_distance", "localisation"]  # from which a KI gap's error bar is made
COLUMNS = [
    "solid",
    "method",
    "quality",
    "commit",
    "kmesh",
    "dft_ev",
    "gap_ev",
    *MEASURES,
    "processor_seconds",
    "warnings",
]


def structure(name: str) -> ase.Atoms:
    cell, fractional = (np.array(SOLIDS[name][key].split(), float).reshape(-1, 3) for key in ("cell", "fractional"))
    return ase.Atoms(SOLIDS[name]["symbols"].split(), cell=cell, scaled_positions=fractional, pbc=True)


def compute(name: str, method: str, quality: str, out: Path, workers: int | None) -> Row:
    """The time is left out if the run found checkpoints."""
    start, folder = time.process_time(), out / f"{name}-{method}-{quality}"
    is_fresh = not folder.exists()
    result = minikcw.run(structure(name), folder, workers, quality=quality, **METHODS[method])
    found = result.ki or result.hybrid
    assert found
    cells = [name, method, quality, commit(), "x".join(map(str, result.input["kmesh"]))]
    cells += [f"{result.dft.gap_ev:.3f}", f"{found.gap_ev:.3f}"]
    measures = (getattr(result.ki and result.ki.gap_uncertainty_parts_ev, name, None) for name in MEASURES)
    cells += ["" if value is None else f"{value:.3f}" for value in measures]
    cells += [f"{time.process_time() - start:.0f}" if is_fresh else "", " ".join(result.warnings)]
    return dict(zip(COLUMNS, cells, strict=True))


def errors(rows: list[Row], column: str) -> dict[str, float]:
    """By solid, of one of our methods, of their "mean", or of a published one."""
    if column == "mean":
        ki, tuned = (errors(rows, method) for method in METHODS)
        return {name: (ki[name] + tuned[name]) / 2 for name in ki if name in tuned}
    gaps = {row["solid"]: row["gap_ev"] for row in rows if row["method"] == column}
    if column in PUBLISHED:
        gaps = {name: row[column] for name, row in SOLIDS.items() if row[column]}
    return {name: float(gap) - float(SOLIDS[name]["target"]) for name, gap in gaps.items()}


def all_errors(rows: list[Row]) -> dict[str, dict[str, float]]:
    return {title: found for column, title in TITLES.items() if (found := errors(rows, column))}


def by_family(rows: list[Row]) -> str:
    """Mean absolute errors."""
    known = all_errors(rows)
    lines = [["family", "solids", *known]]
    for family in (*dict.fromkeys(row["family"] for row in SOLIDS.values()), "all"):
        names = [name for name, row in SOLIDS.items() if family in (row["family"], "all")]
        sizes = ([abs(found[name]) for name in names if name in found] for found in known.values())
        lines.append([family, str(len(names)), *(f"{np.mean(some):.2f}" if some else "" for some in sizes)])
    lines.append(["mean, with its sign", "", *(f"{np.mean(list(found.values())):+.2f}" for found in known.values())])
    lines.append(["largest", "", *(f"{max(map(abs, found.values())):.2f}" for found in known.values())])
    return markdown(lines)


def seconds(rows: list[Row]) -> dict[str, dict[str, float]]:
    timed = [row for row in rows if row["processor_seconds"]]
    return {
        TITLES[method]: {row["solid"]: float(row["processor_seconds"]) for row in timed if row["method"] == method}
        for method in METHODS
    }


def main() -> int:
    parser = options(__doc__, SOLIDS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--quality", choices=["quick", "normal", "precise"], default="normal")
    args = parser.parse_args()
    warnings.simplefilter("ignore", minikcw.DoubtfulResult)

    table = Table(args.out / "wide.csv", COLUMNS)
    jobs = [(name, method, args.quality) for method in args.methods for name in args.only]
    failures = table.fill(jobs, lambda *job: compute(*job, args.out, args.workers))
    print(by_family(rows := [row for row in table.rows if row["quality"] == args.quality]), end="")
    families = {name: row["family"] for name, row in SOLIDS.items()}
    plot(families, all_errors(rows), seconds(rows)).savefig(args.out / "wide.png")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
