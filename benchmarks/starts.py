"""Gaps of magnetic oxides, which need other starting states.

python benchmarks/starts.py --out starts                    all of them, with the accurate method at normal quality
python benchmarks/starts.py --out starts --only FeO --quality quick

It writes starts.csv to that folder. Running it again resumes. The recorded run is benchmarks/starts.csv.
"""

import sys
import time
import warnings
from pathlib import Path

import ase
import ase.spacegroup
import numpy as np
from records import Row, Table, options

import minikcw

ROCKSALT = {"MnO": (4.445, 5), "FeO": (4.334, 4), "CoO": (4.267, 3), "NiO": (4.171, 2)}  # a in Å, and the moment
NAMES = [*ROCKSALT, "Cr2O3"]
COLUMNS = ["solid", "quality", "kmesh", "start", "dft_ev", "ki_ev", "start_bar_ev", "processor_seconds", "warnings"]


def structure(name: str) -> ase.Atoms:
    """The monoxides are antiferromagnets of type II, and chromia's moments alternate along its axis."""
    if name in ROCKSALT:
        (a, moment), sites = ROCKSALT[name], np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
        keys = {"cell": a * (np.eye(3) + 1) / 2, "scaled_positions": sites, "magmoms": [moment, -moment, 0, 0]}
        return ase.Atoms(f"{name[:-1]}2O2", pbc=True, **keys)
    sites, cell = [(0.3475,) * 3, (0.556, 0.944, 0.25)], [5.35] * 3 + [55.13] * 3
    atoms = ase.spacegroup.crystal(["Cr", "O"], sites, spacegroup=167, setting=2, cellpar=cell)
    places = np.argsort(np.argsort(atoms.get_scaled_positions()[:4, 0]))
    atoms.set_initial_magnetic_moments([*(3 * (-1) ** places), *[0] * 6])
    return atoms


def compute(name: str, quality: str, out: Path, workers: int | None) -> Row:
    start, folder = time.process_time(), out / f"{name}-{quality}"
    is_resumed = folder.exists()
    result = minikcw.run(structure(name), folder, workers, method="accurate", quality=quality)
    assert result.ki and result.ki.gap_uncertainty_parts_ev
    shells = result.dft.gap_shift_ev or result.input["dft"].get("hubbard_u_ev", {})
    values = result.dft.gap_ev, result.ki.gap_ev, result.ki.gap_uncertainty_parts_ev.start
    seconds = "" if is_resumed else f"{time.process_time() - start:.0f}"
    cells = [name, quality, "x".join(map(str, result.input["kmesh"])), " ".join(f"{s}={v}" for s, v in shells.items())]
    cells += [*(f"{value or 0:.3f}" for value in values), seconds, " ".join(result.warnings)]
    return dict(zip(COLUMNS, cells, strict=True))


def main() -> int:
    parser = options(__doc__, NAMES)
    parser.add_argument("--quality", choices=["quick", "normal", "precise"], default="normal")
    args = parser.parse_args()
    warnings.simplefilter("ignore", minikcw.DoubtfulResult)

    jobs = [(name, args.quality) for name in args.only]
    return int(
        Table(args.out / "starts.csv", COLUMNS).fill(jobs, lambda *job: compute(*job, args.out, args.workers)) > 0
    )


if __name__ == "__main__":
    sys.exit(main())
