"""Moments, charge and multiplicity, as `ase.Atoms` hold them and as the input takes them."""

from typing import Any

import ase
import numpy as np

from minikcw.errors import InputError
from minikcw.units import Array

_NO_MOMENT = 0.05  # Bohr magnetons. A part across the common axis may be as large


def with_state(atoms: ase.Atoms, charge: float = 0, multiplicity: float = 1) -> ase.Atoms:
    """The same atoms, with what a file says of their electrons."""
    atoms.info |= {"charge": charge} if charge else {}
    atoms.info |= {"multiplicity": multiplicity} if multiplicity != 1 else {}
    return atoms


def collinear(moments: Array) -> Array:
    """Numbers as they are, and vectors along their common axis."""
    if moments.ndim == 1:
        return moments
    axis = np.linalg.eigh(moments.T @ moments)[1][:, -1]
    along = moments @ (axis := axis * np.sign(axis[np.abs(axis).round(6).argmax()]))
    if np.linalg.norm(moments - np.outer(along, axis), axis=1).max() > _NO_MOMENT:
        raise InputError(
            "The magnetic moments do not lie along one axis, and minikcw has no non-collinear magnets. Give a "
            "collinear order, with one number for each atom."
        )
    return np.asarray(along)


def spin_state(atoms: ase.Atoms) -> tuple[dict[str, Any], dict[str, Any]]:
    """Keys of `[structure]` and of `[dft]`. There are none for a neutral closed shell."""
    computed, info = getattr(atoms.calc, "results", {}), {str(key).lower(): v for key, v in atoms.info.items()}

    def stated(*keys: str, default: float) -> float:
        values = (info[key] for key in keys if isinstance(info.get(key), int | float | np.number))
        return float(next(values, default))

    charge = stated("charge", "total_charge", "tot_charge", default=atoms.get_initial_charges().sum())
    multiplicity = stated("multiplicity", "spin_multiplicity", "mult", "spin", default=1) or 1  # 0 is a singlet too
    moments = np.asarray(computed.get("magmoms", atoms.get_initial_magnetic_moments()), float)
    if not np.isfinite([charge, multiplicity, moments.sum()]).all() or multiplicity < 1:
        raise InputError("The structure's charge, multiplicity or magnetic moments make no sense. Correct them.")
    if abs(charge - round(charge)) > 0.05 or multiplicity % 1:
        raise InputError(
            f"The structure has a charge of {charge:+g} and a multiplicity of {multiplicity:g}. Give whole numbers."
        )
    moments, total = collinear(moments), round(multiplicity - 1) or round(float(np.sum(computed.get("magmom", 0))))
    structure: dict[str, Any] = {"charge": round(charge)} if round(charge) else {}
    structure |= {"magnetic_moments": moments.tolist()} if np.abs(moments).max() > _NO_MOMENT else {}
    sign = -1 if total > 0 > moments.sum() + 0.5 else 1
    return structure, {"total_magnetization": sign * total} if total else {}
