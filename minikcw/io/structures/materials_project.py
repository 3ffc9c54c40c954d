"""Structures and molecules in the JSON of pymatgen and the Materials Project."""

from typing import Any

import ase
import numpy as np

from minikcw import progress
from minikcw.errors import InputError
from minikcw.io.structures.atoms import Unreadable, check_closed_shell, check_count, check_occupancy
from minikcw.io.structures.labels import ELEMENTS


def structures_in(data: Any, depth: int = 4) -> list[dict[str, Any]]:
    """The structure itself, or those in an entry or in an answer of the database."""
    if isinstance(data, dict) and isinstance(data.get("sites"), list):
        return [data]
    inner = data[:100] if isinstance(data, list) else []
    inner = [data.get(key) for key in ("structure", "molecule", "data")] if isinstance(data, dict) else inner
    return [found for item in inner if depth for found in structures_in(item, depth - 1)]


def read_materials_project(structures: list[dict[str, Any]]) -> ase.Atoms:
    """A crystal's `charge` is the sum of its oxidation numbers where it has those, and that is no real charge."""
    if len(structures) > 1:
        progress.note(f"The file holds {len(structures)} structures. The first one is taken.")
    given, sites = structures[0], structures[0]["sites"]
    check_count(len(sites))
    try:
        species = [each for site in sites for each in site["species"]]
        for each in species:
            check_occupancy(each["element"], each.get("occu", 1))
        moments = [(site.get("properties") or {}).get("magmom") or 0 for site in sites]
        moments += [each.get("spin") or (each.get("properties") or {}).get("spin") or 0 for each in species]
        moments = [np.abs(m["moment"] if isinstance(m, dict) else m).max() for m in moments]
        formal = sum(each.get("oxidation_state") or 0 for each in species) * ("lattice" in given)
        charge = given.get("charge") or 0
        check_closed_shell(charge * (abs(charge - formal) > 1e-6), given.get("spin_multiplicity") or 1, moments)
        symbols = [ELEMENTS[each["element"]] for each in species]
        if "lattice" not in given:
            return ase.Atoms(symbols, [site["xyz"] for site in sites])
        cell, periodic = given["lattice"]["matrix"], given["lattice"].get("pbc", True)
        return ase.Atoms(symbols, scaled_positions=[site["abc"] for site in sites], cell=cell, pbc=periodic)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise Unreadable("each site needs one element and its coordinates, and a crystal a lattice matrix.") from None
