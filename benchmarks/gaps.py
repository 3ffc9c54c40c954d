"""Gaps of solids against experiment, and ionisation energies of molecules against CCSD(T), from structures alone.

python benchmarks/gaps.py --out gaps                        all systems and methods, at normal quality
python benchmarks/gaps.py --out gaps --only Si C --methods accurate

It writes gaps.csv, gaps.md and gaps.png to that folder. Running it again resumes, from gaps.csv and the checkpoints.
The recorded run is benchmarks/gaps.csv.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import ase.build
import ionisation
import numpy as np
from matplotlib.figure import Figure
from records import HERE, Row, Table, markdown, options, read

import minikcw
from minikcw.io.files import write_atomically

# "accurate" comes before "whole" so that its time is that of a fresh run. The two share all but the orbitals.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("LDA, second order", {}),
    "accurate": ("accurate", {"method": "accurate"}),
    "whole": ("no energy weight", {"method": "accurate", "wannier": {"energy_weight": 0}, "sketch": False}),
}
COLUMNS = ["kind", "system", "method", "dft_ev", "ki_ev", "numerical_ev", "seconds", "workers", "warnings"]

REFERENCES = {kind: {row[kind]: row for row in read(HERE / f"{kind}s.csv")} for kind in ("solid", "molecule")}
TARGETS = {"solid": "target", "molecule": "CCSD(T)"}
OTHERS = {"solid": ["HSE06", "G0W0", "QPG0W0", "QSGW_vertex"], "molecule": ["KI", "G0W0"]}


def structure(kind: str, name: str) -> ase.Atoms:
    """A wurtzite crystal gets four equal bonds."""
    if kind == "molecule":
        return ase.build.molecule(name)
    row = REFERENCES[kind][name]
    return ase.build.bulk(name, row["structure"], a=float(row["a"]), c=float(row["c"]) if row["c"] else None)


def compute(kind: str, name: str, method: str, out: Path, workers: int | None) -> Row:
    folder = out / f"{kind}-{name}-{'lda' if method == 'paper' else 'pbe'}"
    result = minikcw.run(structure(kind, name), folder, workers, **METHODS[method][1])
    assert result.ki
    if kind == "solid":
        values = [result.dft.gap_ev, result.ki.gap_ev, result.ki.gap_uncertainty_parts_ev.numerical]
    else:
        values = [result.dft.ionisation_energies_ev[0], result.ki.ionisation_energies_ev[0], None]
    cells = [kind, name, method, *("" if value is None else f"{value:.3f}" for value in values)]
    timing = ["", ""] if "ground_state" in result.reused else [f"{result.seconds['total']:.0f}", str(workers or "all")]
    return dict(zip(COLUMNS, [*cells, *timing, " ".join(result.warnings)], strict=True))


def values(rows: list[Row], kind: str, column: str) -> dict[str, float]:
    """By system, of one of our methods or of a column of the references."""
    if column in METHODS:
        return {row["system"]: float(row["ki_ev"]) for row in rows if (row["kind"], row["method"]) == (kind, column)}
    return {name: float(row[column]) for name, row in REFERENCES[kind].items()}


def errors(rows: list[Row], kind: str, column: str) -> np.ndarray:
    targets = values(rows, kind, TARGETS[kind])
    return np.array([value - targets[name] for name, value in values(rows, kind, column).items()])


def table(rows: list[Row], kind: str) -> str:
    columns = [column for column in ("paper", "whole", "accurate", *OTHERS[kind]) if values(rows, kind, column)]
    known = [values(rows, kind, column) for column in (TARGETS[kind], *columns)]
    lines = [[kind, TARGETS[kind], *columns]]
    lines += [[name, *(f"{each[name]:.2f}" if name in each else "" for each in known)] for name in REFERENCES[kind]]
    measures = {
        "mean error": np.mean,
        "mean absolute error": lambda e: abs(e).mean(),
        "largest": lambda e: abs(e).max(),
    }
    lines += [[name, "", *(f"{f(errors(rows, kind, c)):.2f}" for c in columns)] for name, f in measures.items()]
    return markdown(lines)


def _panel(axes: Any, series: dict[str, tuple[str, dict[str, float]]], targets: dict[str, float], kind: str) -> None:
    """Computed against reference, and below that their difference. Each series has a style and its errors."""
    above, below = axes
    ends = [min(targets.values()) - 1, max(targets.values()) + 1]
    above.plot(ends, ends, color="#bbb", linewidth=1)
    below.axhline(0, color="#bbb", linewidth=1)
    for name, (style, found) in series.items():
        if found:
            x, wrong = np.array([targets[system] for system in found]), np.array(list(found.values()))
            label = f"{name}: {abs(wrong).mean():.2f} eV"
            above.plot(x, x + wrong, style, markersize=5, fillstyle="none", label=label)
            below.plot(x, wrong, style, markersize=5, fillstyle="none")
    above.set(title=f"{max(len(found) for _, found in series.values())} {kind}", ylabel="minikcw (eV)")
    below.set(ylabel="error (eV)")
    if above.get_legend_handles_labels()[0]:
        above.legend(title="mean absolute error", frameon=False, fontsize=9)


def plot(rows: list[Row]) -> Figure:
    """These solids, beside the recorded run of ionisation.py."""
    figure = Figure(figsize=(9, 6), dpi=100, layout="constrained")
    left, right = figure.subplots(2, 2, sharex="col", height_ratios=[2, 1]).T
    solids = {
        METHODS[method][0]: (
            style,
            dict(zip(values(rows, "solid", method), errors(rows, "solid", method), strict=True)),
        )
        for method, style in {"paper": "sC7", "whole": "^C0", "accurate": "oC3"}.items()
    }
    _panel(left, solids, values(rows, "solid", "target"), "solids")
    recorded, styles = read(HERE / "ionisation.csv"), {"KI, localised": "sC7", "pKIPZ": "^C0", "KIPZ": "oC3"}
    molecules = {name: (style, ionisation.errors(recorded, name)) for name, style in styles.items()}
    _panel(right, molecules, {name: float(row["CCSD(T)"]) for name, row in ionisation.MOLECULES.items()}, "molecules")
    left[1].set(xlabel="gap (eV): experiment, for fixed atoms")
    right[1].set(xlabel="ionisation energy (eV): CCSD(T)")
    return figure


def main() -> int:
    parser = options(__doc__, dict.fromkeys(name for systems in REFERENCES.values() for name in systems))
    parser.add_argument("--kinds", nargs="+", choices=REFERENCES, default=list(REFERENCES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", minikcw.DoubtfulResult)

    recorded = Table(args.out / "gaps.csv", COLUMNS)
    jobs = [(k, n, m) for k in args.kinds for n in args.only if n in REFERENCES[k] for m in args.methods]
    failures = recorded.fill(jobs, lambda *job: compute(*job, args.out, args.workers))
    write_atomically(args.out / "gaps.md", text := "\n".join(table(recorded.rows, kind) for kind in REFERENCES))
    plot(recorded.rows).savefig(args.out / "gaps.png")
    print(text, end="")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
