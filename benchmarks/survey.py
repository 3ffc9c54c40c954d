"""Runs the insulators of insulators.csv from their structures alone, as a new user would, and tabulates the outcome.

python benchmarks/survey.py --out survey                       as far as the orbitals, at quick and normal quality
python benchmarks/survey.py --out survey --whole --only Si Ar  to the end

Running it again with the same --out resumes. The exit status is 1 if a crystal fails or gets a warning.
"""

import argparse
import csv
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import ase
from ase.spacegroup import crystal

import minikcw
from minikcw.report.summary import aligned, mesh_text

TABLE = Path(__file__).with_name("insulators.csv")


def structures(table: Path = TABLE) -> dict[str, ase.Atoms]:
    """The conventional cells, by name."""
    found = {}
    for row in csv.DictReader(line for line in table.read_text().splitlines() if not line.startswith("#")):
        group, given = int(row["space_group"]), dict(entry.split("=") for entry in row["cell"].split())
        cell = dict.fromkeys("abc", given["a"]) | {"alpha": 90, "beta": 90, "gamma": 120 if 143 <= group <= 194 else 90}
        sites = [site.split() for site in row["sites"].split(";")]
        found[row["name"]] = crystal(
            [site[0] for site in sites],
            [[float(Fraction(x)) for x in site[1:]] for site in sites],
            spacegroup=group,
            cellpar=[float(value) for value in (cell | given).values()],
        )
    return found


def describe(result: minikcw.Result) -> list[str]:
    empty = [orbital for orbital in result.orbitals if not orbital.occupied]
    alphas = [orbital.alpha for orbital in result.orbitals if orbital.alpha is not None]
    return [
        mesh_text(result.input["kmesh"]),
        f"{len(result.orbitals) - len(empty)} + {len(empty)}",
        f"{max(orbital.spread_angstrom2 for orbital in result.orbitals):.2f}",
        f"{result.seconds['wannier']:.0f}",
        f"{min(alphas):.2f}–{max(alphas):.2f}" if alphas else "–",
        f"{result.ki.gap_ev:.3f}" if result.ki else "–",
    ]


def main() -> int:
    crystals = structures()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="gets one folder for each run")
    parser.add_argument("--only", nargs="+", choices=crystals, default=list(crystals), metavar="NAME")
    parser.add_argument("--quality", nargs="+", choices=("quick", "normal", "precise"), default=["quick", "normal"])
    parser.add_argument("--whole", action="store_true", help="go on past the orbitals, to the gap")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore", minikcw.DoubtfulResult)

    table = [["", "quality", "kmesh", "orbitals", "largest spread (Å²)", "Wannier stage (s)", "α", "KI gap (eV)"]]
    faults = []
    for quality in args.quality:
        for name in args.only:
            # The orbitals do not depend on ε∞, so any given value will do to skip that stage.
            early = {} if args.whole else {"stop_after": "wannier", "screening": {"eps_inf": 1}}
            try:
                result = minikcw.run(
                    crystals[name], args.out / f"{name}-{quality}", args.workers, quality=quality, **early
                )
                row, problems = describe(result), result.warnings
            except minikcw.MinikcwError as error:
                row, problems = ["–"] * 6, [str(error)]
            table.append([name, quality, *row])
            faults += [f"{name}, {quality}: {problem}" for problem in problems]
            print(*table[-1], *problems, file=sys.stderr, flush=True)
    print(aligned(table), *faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
