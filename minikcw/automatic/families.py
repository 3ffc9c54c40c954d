"""Sets of trial functions for the empty block, each one permuted by the space group."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from minikcw.automatic.sites import hole_orbits
from minikcw.automatic.workbench import Workbench
from minikcw.units import Array


@dataclass(frozen=True, eq=False)
class Family:
    """`classes` has one label for each function, the same for those that symmetry makes equivalent."""

    name: str
    lines: list[str]
    classes: list[str]


def families(bench: Workbench, bands: Array, most: int, interstitials: bool) -> list[Family]:
    """Single families, and unions of two, of at most so many functions."""
    singles, unions = list(_single_families(bench, bands, interstitials)), []
    for parts in (*combinations(singles, 1), *combinations(singles, 2)):
        classes = [label for part in parts for label in part.classes]
        if len(classes) <= most and len(set(classes)) == sum(len(set(part.classes)) for part in parts):
            lines = [line for part in parts for line in part.lines]
            unions.append(Family(" + ".join(dict.fromkeys(part.name for part in parts)), lines, classes))
    return unions


def _single_families(bench: Workbench, bands: Array, interstitials: bool) -> Iterator[Family]:
    """Parts of the atoms' unfilled shells, antibonding functions, and s functions in the holes of the structure."""
    for index, shell in enumerate(bench.shells):
        weights = np.abs(bench.projections(shell.lines())[..., : 2 * shell.l + 1]) ** 2
        empty = weights[:, bands].sum(axis=1).mean(axis=0)
        levels = np.einsum("kmn,km->n", weights[:, bands], bench.energies[:, bands]) / (len(weights) * empty + 1e-12)
        sets = shell.orbit.closed_sets(shell.l)
        useful = [members for members in sets if empty[members[0]] > 0.02]
        useful = [members for members in useful if weights[:, : bands[0], members[0]].sum(axis=1).mean() < 0.8]
        classes: dict[int, str] = {}
        for members in sorted(useful, key=lambda members: round(levels[members[0]], 5)):  # the lowest 1, 2, … sets
            classes |= dict.fromkeys(members, f"shell {index} {members}")
            part = "" if len(classes) == 2 * shell.l + 1 else f" ({len(classes)} of {2 * shell.l + 1})"
            ordered = sorted(classes)
            labels = [classes[m] for m in ordered] * len(shell.orbit.positions)
            yield Family(shell.name + part, shell.lines(ordered), labels)
    by_name: dict[str, Family] = {}
    for index, orbit in enumerate(bench.bonds):
        lines, before = orbit.lines(1, [0]), by_name.get(orbit.name, Family("", [], []))
        labels = before.classes + [f"bond {index}"] * len(lines)
        by_name[orbit.name] = Family(f"antibonding p on {orbit.name}", before.lines + lines, labels)
    yield from by_name.values()
    has_holes = interstitials and not bench.model.interaction.has_vacuum
    for index, orbit in enumerate(hole_orbits(bench.model.structure, bench.group) if has_holes else ()):
        yield Family(f"s on {orbit.name}", orbit.lines(0, [0]), [f"hole {index}"] * len(orbit.positions))
