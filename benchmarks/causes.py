"""Why the worst KI gaps of wide.py are off: each solid is run again with one thing changed.

python benchmarks/causes.py --out causes --semicore FOLDER
python benchmarks/causes.py --out causes --only PbS

FOLDER has PseudoDojo's stringent PBE table, which holds more shells. Without it, that change is left out.
It writes causes.csv, and prints how each change moves the gap. Running it again resumes. The recorded run is
benchmarks/causes.csv.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase
import numpy as np
import wide
from records import HERE, Row, Table, commit, markdown, options

import minikcw
from minikcw.stages.hybrid import top_orbital

NAMES = ["Na2KSb", "BaF2", "AgF", "SrTiO3", "PbS", "TlCl", "CsPbBr3"]
COLUMNS = ["solid", "change", "commit", "gap_ev", "valence_angstrom2", "empty_angstrom2"]
COLUMNS += ["valence_top_ev", "conduction_bottom_ev", "warnings"]
Keys = dict[str, Any]


def structure(name: str) -> ase.Atoms | Path:
    """The perovskite is the cubic one."""
    return wide.structure(name) if name in wide.SOLIDS else next((HERE / "structures").glob(f"{name}.*"))


def _with_block(plain: minikcw.Result, index: int, weight: float = 1, **keys: Any) -> Keys:
    """The automatic blocks, of which one is changed, and this many times the energy weight."""
    blocks = [dict(block) for block in plain.input["wannier"]["blocks"]]
    blocks[index] |= keys
    return {"wannier": {"blocks": blocks, "energy_weight": weight * plain.input["wannier"]["energy_weight"]}}


def _lower_top(plain: minikcw.Result) -> Keys:
    """The states start from a gap that is up to 1 eV wider, since the main shell of the valence top is lowered."""
    shell = "-".join(plain.orbitals[top_orbital(plain.stages)].character.split()[:2])
    shifts = plain.dft.gap_shift_ev or {}
    return {"dft": {"gap_shift_ev": shifts | {shell: shifts.get(shell, 0) - 1}}}


def _one_more(mesh: Any) -> list[int]:
    return [int(side) + 1 for side in mesh]


# Each gives the keys that it changes, from the plain result. The blocks are chosen anew unless it names them.
CHANGES: dict[str, Callable[[minikcw.Result], Keys]] = {
    "none": lambda plain: {},
    "empty window": lambda plain: _with_block(plain, -1, window_max_ev=None),
    "no weight": lambda plain: _with_block(plain, -1, weight=0),
    "valence weight": lambda plain: _with_block(plain, -2, localize=True),
    "tenfold weight": lambda plain: _with_block(plain, -2, weight=10, localize=True),
    "supercell": lambda plain: {"ki": {"supercell": _one_more(plain.screening.supercell)}},
    "mesh": lambda plain: {"kmesh": _one_more(plain.input["kmesh"])},
    "semicore": lambda plain: {},
    "start": _lower_top,
    "hybrid": lambda plain: {"hybrid": {"functional": "tuned"}, "ki": {"gap_only": False}},
}


def _edges_beside_hybrid(result: minikcw.Result) -> list[float]:
    """How much wider KI's gap is than the hybrid's, because an edge lies nearer to the mean of its block."""
    assert result.ki and result.hybrid
    valence, empty = (block.ki_mean_ev - block.corrections_mean_ev["hybrid"] for block in result.blocks[-2:])
    top = result.ki.vbm_ev - result.hybrid.vbm_ev
    return [valence - top, top + result.ki.gap_ev - result.hybrid.gap_ev - empty]


def compute(name: str, change: str, out: Path, workers: int | None, semicore: Path | None = None) -> Row:
    """All runs of a solid share one folder, and so the stages that a change leaves alone."""
    settings = minikcw.load_settings(structure(name), method="accurate", ki={"gap_only": True})
    result = minikcw.run(settings, out / name, workers)
    keys = {"dft": {"pseudo_dir": str(semicore)}} if change == "semicore" else CHANGES[change](result)
    if keys:
        result = minikcw.run(result.input if "wannier" in keys else settings, out / name, workers, **keys)
    assert result.ki
    spreads = [block.omega_angstrom2 / block.num_orbitals for block in result.blocks[-2:]]
    edges = [f"{value:.3f}" for value in _edges_beside_hybrid(result)] if result.hybrid else ["", ""]
    gap = (result.hybrid or result.ki).gap_ev
    cells = [name, change, commit(), *(f"{value:.3f}" for value in (gap, *spreads)), *edges, " ".join(result.warnings)]
    return dict(zip(COLUMNS, cells, strict=True))


def table(rows: list[Row]) -> str:
    """The change of the gap, and the part of the distance to the hybrid that each edge has."""
    found = {(row["solid"], row["change"]): row for row in rows}
    names = [name for name in NAMES if (name, "none") in found]

    def line(title: str, change: str, value: Callable[[str, Row], float]) -> list[str]:
        values = [value(name, found[name, change]) if (name, change) in found else np.nan for name in names]
        return [title, *("" if np.isnan(x) else f"{round(x, 2) + 0.0:+.2f}" for x in values)]

    def moved(name: str, row: Row) -> float:
        return float(row["gap_ev"]) - float(found[name, "none"]["gap_ev"])

    lines = [["change", *names], *(line(change, change, moved) for change in list(CHANGES)[1:])]
    for edge in ("valence_top", "conduction_bottom"):
        lines.append(line(edge.replace("_", " "), "hybrid", lambda _, row, key=f"{edge}_ev": -float(row[key])))
    return markdown(lines)


def main() -> int:
    parser = options(__doc__, dict.fromkeys([*NAMES, *wide.SOLIDS]))
    parser.set_defaults(only=NAMES)
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--semicore", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    warnings.simplefilter("ignore", minikcw.DoubtfulResult)

    recorded = Table(args.out / "causes.csv", COLUMNS)
    jobs = [(name, change) for name in args.only for change in args.changes if args.semicore or change != "semicore"]
    failures = recorded.fill(jobs, lambda *job: compute(*job, args.out, args.workers, args.semicore))
    print(table(recorded.rows), end="")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
