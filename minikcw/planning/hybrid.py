"""The part of a plan that concerns a hybrid functional: its defaults, and what it cannot do."""

from typing import Any

import numpy as np

from minikcw.dft.model import Model
from minikcw.errors import InputError
from minikcw.io.settings import Settings
from minikcw.planewaves.fft import triple
from minikcw.report.summary import mesh_text
from minikcw.units import Triple

TUNED_FOCK = 2.0  # times the cutoff, for the tuned hybrid


def holding_qmesh(kmesh: Triple, settings: Settings) -> Triple:
    """The least mesh from an automatic one on that a given hybrid.qmesh divides."""
    qmesh = np.array(settings.hybrid.qmesh or 1)
    return triple(-(-np.array(kmesh) // qmesh) * qmesh)


def hybrid_keys(settings: Settings, model: Model, kmesh: Triple, notes: list[str]) -> dict[str, Any]:
    """The keys of [hybrid] with their defaults. qmesh stays open, because an automatic kmesh may yet be raised."""
    given, cutoff = settings.hybrid, model.ecutwfc_ry
    if not given.functional:
        return {}
    if model.spin.components > 1:
        raise InputError("minikcw has no hybrid functional for spinors. Remove [hybrid] or dft.spin_orbit.")
    if given.qmesh and np.any(np.mod(kmesh, given.qmesh)):
        raise InputError(
            f"hybrid.qmesh {mesh_text(given.qmesh)} does not divide kmesh {mesh_text(kmesh)}. Give one that does, or "
            "remove it."
        )
    if given.ecutfock_ry and not cutoff <= given.ecutfock_ry <= model.density_radius**2 * (1 + 1e-9):
        raise InputError(
            f"hybrid.ecutfock_ry must lie between the cutoff of the bands, {cutoff:g} Ry, and that of the density, "
            f"{model.density_radius**2:g} Ry. Change it, or remove it."
        )
    is_tuned = given.functional == "tuned"
    if is_tuned and not (model.interaction.has_image_term or model.isolated):
        raise InputError('The tuned hybrid needs ε∞. Remove screening.coulomb = "none".')
    if model.functional.name != "PBE":
        notes.append(
            f"The hybrid is built on PBE, but the pseudopotentials and its start are {model.functional.name}'s."
        )
    return {
        "ecutfock_ry": given.ecutfock_ry or cutoff * (TUNED_FOCK if is_tuned else 4),
        "self_consistent": not is_tuned if given.self_consistent is None else given.self_consistent,
    }
