"""Orbitals on a grid, for VESTA, XCrySDen and the like."""

from pathlib import Path

import ase
import numpy as np
from ase.io.cube import write_cube
from ase.io.xsf import write_xsf

from minikcw.dft.bands import MeshBands
from minikcw.dft.model import Model
from minikcw.errors import InputError
from minikcw.io.files import replacing
from minikcw.koopmans.products import SupercellProducts, supercell_grid
from minikcw.units import BOHR_ANGSTROM, Array
from minikcw.wannier.orbitals import Orbitals, larger_components


def write_orbitals(
    folder: Path, kind: str, model: Model, bands: MeshBands, orbitals: Orbitals, numbers: Array | None = None
) -> list[Path]:
    """Each file covers the supercell, moved by whole cells to have the orbital in the middle.

    Values are the real part, in bohr^(−3/2), after the overall phase that makes the largest one positive. Of a
    spinor they are its larger component. `numbers` name the files, counted from 0.
    """
    if kind not in ("cube", "xsf"):
        raise InputError(f"There is no orbital format {kind!r}. Choose cube or xsf.")
    mesh, structure = bands.mesh, model.structure
    on_mesh = larger_components(orbitals.on_mesh(bands))
    supercell = structure.repeated(mesh.shape)
    atoms = ase.Atoms(
        supercell.symbols, scaled_positions=supercell.fractional % 1, cell=supercell.cell * BOHR_ANGSTROM, pbc=True
    )
    shape, paths = supercell_grid(model, mesh, 2.2 * model.wave_radius), []
    for n, centre in enumerate(orbitals.centres):
        number = 1 + (n if numbers is None else numbers[n])
        shift = np.rint(np.array(mesh.shape) / 2 - centre @ np.linalg.inv(structure.cell))
        moved = [(basis, w[:, [n]] * np.exp(-2j * np.pi * basis.k @ shift)) for basis, w in on_mesh]
        values = SupercellProducts(model, mesh, moved).orbital(0, shape).values
        values = (values * np.exp(-1j * np.angle(values.flat[np.abs(values).argmax()]))).real
        paths.append(folder / f"orbital{number}.{kind}")
        with replacing(paths[-1]) as temporary, temporary.open("w") as file:
            if kind == "cube":
                write_cube(file, atoms, values, comment=f"minikcw orbital {number}")
            else:  # an XSF grid includes the far faces of the cell
                write_xsf(file, [atoms], data=np.pad(values, (0, 1), mode="wrap"), span_vectors=atoms.cell[:])
    return paths
