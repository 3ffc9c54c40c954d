"""Paths through the Brillouin zone, for band plots."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from minikcw.crystal.structure import Structure
from minikcw.errors import InputError
from minikcw.units import Array


@dataclass(frozen=True, eq=False)
class BandPath:
    """Fractional k-points, and the names of some. Two named points in a row mark a jump."""

    kpoints: Array
    labels: list[tuple[int, str]] = field(default_factory=list)
    special_points: dict[str, Array] = field(default_factory=dict)

    def distances(self, reciprocal: Array) -> Array:
        steps = np.linalg.norm(np.diff(self.kpoints, axis=0) @ reciprocal, axis=1)
        named = {index for index, _ in self.labels}
        steps[[index for index in named if index + 1 in named]] = 0
        return np.concatenate([[0], np.cumsum(steps)])


def named_path(structure: Structure, path: str | None, points: int, periodic: Sequence[bool] = (True,) * 3) -> BandPath:
    """Along special points named as in ASE (G is Γ, and a comma is a jump). Default: the lattice's standard path."""
    from ase.cell import Cell  # slow to import, and not needed for an explicit list of points
    from ase.dft.kpoints import parse_path_string

    standard = Cell(structure.cell).bandpath(npoints=0, pbc=periodic)
    special = standard.special_points
    legs = parse_path_string((path or standard.path).replace("Γ", "G").replace(" ", "").replace("-", "").upper())
    if any(len(leg) < 2 or not set(leg) <= set(special) for leg in legs):
        raise InputError(
            f"bands.path = {path!r} is not a path of this lattice. Join two or more of {', '.join(sorted(special))}."
        )
    lengths = [
        np.linalg.norm(np.diff([special[n] for n in leg], axis=0) @ structure.reciprocal, axis=1) for leg in legs
    ]
    total = max(np.concatenate(lengths).sum(), 1e-9)
    kpoints: list[Array] = []
    labels = []
    for leg, leg_lengths in zip(legs, lengths, strict=True):
        for start, end, length in zip(leg, leg[1:], leg_lengths, strict=False):
            labels.append((len(kpoints), start))
            kpoints += list(np.linspace(special[start], special[end], max(round(points * length / total), 2), False))
        labels.append((len(kpoints), leg[-1]))
        kpoints.append(special[leg[-1]])
    return BandPath(np.array(kpoints), labels, special)
