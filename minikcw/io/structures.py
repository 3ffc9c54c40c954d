"""Structures from files that ASE reads, and from `ase.Atoms`."""

import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import ase
import ase.io
import numpy as np
from ase.io.cif import CIFBlock, parse_cif
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from minikcw import limits
from minikcw.errors import InputError
from minikcw.io.symbols import element_of
from minikcw.io.text import decode, read_bytes

VACUUM_ANGSTROM = 4.0  # on each side of a molecule's automatic box


def read_atoms(path: Path) -> ase.Atoms:
    data = read_bytes(path, limits.INPUT_BYTES)
    name, text = path.name.removesuffix(".gz"), decode(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if name.lower().endswith(".cif") or re.search(r"(?im)^\s*_cell_length_a\s", text):
                return _read_cif(text)
            return _read_other(name, data, text)
    except InputError:
        raise
    except UnknownFileTypeError:
        raise InputError(
            f"The format of {path} is not known. Give a .toml input, a pw.x input, or a structure file that ASE reads, "
            "such as .cif, .xyz or POSCAR."
        ) from None
    except Exception as error:  # ASE's readers raise all kinds on a malformed file
        reason = f"{type(error).__name__}: {str(error)[:120]}"
        raise InputError(f"Cannot read a structure from {path} ({reason}). Check that it is complete.") from None


def _too_many_atoms(count: int) -> InputError:
    return InputError(f"The structure has {count} atoms, above the limit of {limits.ATOMS}. Use a smaller cell.")


def _partial_occupancy() -> InputError:
    return InputError(
        "The structure has partial occupancies. Give an ordered structure, with every site fully occupied."
    )


def _read_cif(text: str) -> ase.Atoms:
    text = re.sub(r"(?im)^\s*(data_|loop_)", lambda match: match[1].lower(), text)
    for block in parse_cif(io.BytesIO(text.encode("ascii", "replace"))):
        tags: dict[str, Any] = dict(block)
        labels = np.atleast_1d(tags.get("_atom_site_type_symbol", tags.get("_atom_site_label", []))).tolist()
        if not labels:
            continue
        if len(labels) > limits.ATOMS:
            raise _too_many_atoms(len(labels))
        occupancies = tags.pop("_atom_site_occupancy", [])
        if any(not isinstance(value, str) and abs(value - 1) > 1e-3 for value in occupancies):
            raise _partial_occupancy()
        tags["_atom_site_type_symbol"] = symbols = [element_of(label) for label in labels]
        for tag, value in tags.items():
            if tag.endswith(("_pos_as_xyz", "_operation_xyz")):
                if len(value) > 192:
                    raise ValueError("more symmetry operations than any space group has")
                tags[tag] = np.char.lower(value).tolist()
            elif tag.endswith(("_name_h-m", "_name_h-m_alt")):
                tags[tag] = str(value).strip().capitalize()
        atoms = CIFBlock(block.name, tags).get_atoms(fractional_occupancies=False)
        if set(atoms.symbols) != set(symbols):  # ASE keeps only the first of two atoms on one site
            raise InputError("Atoms of different elements overlap in the CIF. Give each site one element.")
        return atoms
    raise ValueError("no atoms are listed")


def _read_other(name: str, data: bytes, text: str) -> ase.Atoms:
    """ASE gets a clean copy of a text file, under a name that it can tell the format from."""
    is_vasp = re.search(r"poscar|contcar|\.vasp$", name.lower())
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "POSCAR" if is_vasp else "structure" + Path(name).suffix.lower()[:20])
        copy.write_bytes(data)
        kind = filetype(str(copy))
        if kind not in ioformats:
            raise UnknownFileTypeError(kind)
        if not ioformats[kind].isbinary and kind != "db":
            copy.write_bytes((_clean_poscar(text) if is_vasp else text).encode("ascii", "replace"))
        atoms = ase.io.read(copy, format=kind)
    assert isinstance(atoms, ase.Atoms)
    return atoms


def _clean_poscar(text: str) -> str:
    lines = text.split("\n")
    has_symbols = not lines[5].split()[0].isdigit()
    count = sum(int(word) for word in lines[5 + has_symbols].split("!")[0].split() if word.isdigit())
    if count > limits.ATOMS:
        raise _too_many_atoms(count)
    lines[5] = " ".join(word.capitalize() for word in lines[5].split())
    return "\n".join(lines)


def describe_atoms(atoms: ase.Atoms) -> tuple[dict[str, Any], bool]:
    """The keys of `[structure]`, and whether this is a molecule. One without a cell is centred in a cubic box."""
    if len(atoms) > limits.ATOMS:
        raise _too_many_atoms(len(atoms))
    if len(atoms) == 0 or not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell[:]).all()):
        raise InputError("The structure has no atoms, or has non-finite coordinates. Check the file.")
    if any(abs(value - 1) > 1e-3 for site in atoms.info.get("occupancy", {}).values() for value in site.values()):
        raise _partial_occupancy()
    cell, positions, is_molecule = atoms.cell[:], atoms.positions, not atoms.pbc.any()
    if is_molecule and not cell.any():
        # The cut-off Coulomb kernel is exact when the box is twice as wide as the density.
        extent = np.ptp(positions, axis=0).max()
        side = max(extent + 2 * VACUUM_ANGSTROM, 2 * extent + 1.5 * VACUUM_ANGSTROM)
        cell, positions = side * np.eye(3), positions - (positions.max(axis=0) + positions.min(axis=0) - side) / 2
    if abs(np.linalg.det(cell)) < 1e-6:
        raise InputError("The cell is singular: its three vectors span no volume. Give three independent vectors.")
    fractional = positions @ np.linalg.inv(cell)
    keys = {"cell_angstrom": cell.tolist(), "symbols": list(atoms.symbols), "fractional": fractional.tolist()}
    return keys, is_molecule
