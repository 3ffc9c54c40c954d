"""Gathering the stages that have run into `Results`, in the units of the files."""

import importlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil

import minikcw
from minikcw.crystal.checks import space_group_name
from minikcw.crystal.parent import distortion
from minikcw.crystal.symmetry import TOLERANCE
from minikcw.dft.interaction import Layer
from minikcw.dft.terms.hubbard import hubbard_among
from minikcw.io.settings import merged
from minikcw.koopmans.corrections import HYBRID, KI
from minikcw.koopmans.screening import Screening
from minikcw.planning.plan import formula
from minikcw.pz.correction import pz_energies
from minikcw.stages.runner import Stages
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, HARTREE_RY, Array
from minikcw.workflow.bands_and_dos import bands_and_dos, by_method
from minikcw.workflow.both_spins import moments, together
from minikcw.workflow.error_bar import error_bar
from minikcw.workflow.gap_only import strip_unknown
from minikcw.workflow.recommended import recommendation
from minikcw.workflow.spectrum import edge_keys, largest_splitting, spectrum_of, vacuum_notes
from minikcw.workflow.stage_names import STAGES

_AREA = BOHR_ANGSTROM**2


def peak_memory_mb() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def collect(stages: Stages, other_order: Stages | None = None) -> dict[str, Any]:
    """The fields of `Results`, apart from the warnings."""
    model, ground, bar = stages.model, stages.ground_state, error_bar(stages)
    settings = stages.input if stages.has("orbitals") else stages.whole_plan.settings
    libraries = ("numpy", "scipy", "numba", "pyfftw", "spglib")
    results: dict[str, Any] = {
        "formula": formula(model.structure),
        "space_group": space_group_name(model.structure, TOLERANCE),
        "notes": [
            *stages.plan.notes,
            *_inheritance(stages),
            *(note for own in stages.channels for note in (*_lowered_windows(own), *vacuum_notes(own))),
        ],
        "seconds": dict.fromkeys(STAGES, 0.0) | stages.seconds,
        "peak_memory_mb": peak_memory_mb(),
        "reused": stages.checkpoint.reused,
        "versions": {"minikcw": minikcw.__version__, "python": sys.version.split()[0]}
        | {name: importlib.import_module(name).__version__ for name in libraries},
        "pseudopotential_sha256": {symbol: pseudo.sha256 for symbol, pseudo in model.pseudos.items()},
        "input": settings.model_dump(mode="json", exclude_none=True),
        "kpoints": stages.plan.mesh.points,
        "dft": {
            "functional": model.xc.functional.name,
            "total_energy_ry": ground.total_energy * HARTREE_RY,
            "hartree_energy_ry": ground.hartree_energy * HARTREE_RY,
            "xc_energy_ry": ground.xc_energy * HARTREE_RY,
            "ewald_energy_ry": ground.ewald_energy * HARTREE_RY,
            "fft_grid": model.grid,
            "scf_accuracy_ry": ground.history * HARTREE_RY,
        },
    }
    keys, notes = _starting_terms(stages)
    results["dft"] |= keys
    results["notes"] += notes
    results["dielectric"] = _dielectric(stages)
    if isinstance(layer := model.interaction, Layer):
        levels = layer.vacuum_levels(model.as_charge(ground.density), model.charges)
        results["dft"]["vacuum_levels_ev"] = (levels * HARTREE_EV).round(6) + 0.0
        if found := results["dielectric"]:
            polarisability = layer.polarisability(model.structure.cell, found["eps_inf"]) * BOHR_ANGSTROM
            results["dielectric"] = {"polarisability_angstrom": polarisability, "peak_share": found.get("peak_share")}
    parts = [_channel(spin, other_order and other_order.channels[i]) for i, spin in enumerate(stages.channels)]
    if stages.has("populations"):
        results["dft"]["lowdin_electrons"] = stages.populations.electrons.round(6)
    if model.spin.channels > 1:
        results["dft"] |= moments(stages)
    results = merged(results, together(parts, stages) if model.spin.channels > 1 else parts[0])
    if stages.has("hybrid_ground"):
        keys, notes = _hybrid(stages)
        results["hybrid"] |= keys
        results["notes"] += notes
    if stages.has("hamiltonian") and stages.self_interaction and not stages.has("wanted"):
        results["ki"] |= _pz_energy(stages)
    if stages.has("screening") and settings.screening.alphas is None:
        found = (tasks for spin in stages.channels for tasks in (spin.responses, spin.whole_responses))
        results["screening"] = {"iterations": [response.iterations for some in found for response in some.values()]}
        if stages.order.takes_whole_electron:
            results["screening"]["supercell"] = stages.plan.small_cell
    if bar:
        results["ki"]["gap_uncertainty_parts_ev"] = bar
        results["ki"]["gap_uncertainty_ev"] = np.linalg.norm([bar["numerical"], bar["method"], bar.get("start", 0)])
    results["recommended"] = recommendation(results, settings)
    if settings.ki.gap_only and stages.has("screening"):
        strip_unknown(results, stages)
    return results


def _starting_terms(stages: Stages) -> tuple[dict[str, Any], list[str]]:
    """The keys of `dft`, and the note, about the terms that KI takes off again."""
    model, keys, parts = stages.model, dict[str, Any](), {}
    if term := hubbard_among(model.terms):
        keys["hubbard_energy_ry"] = term.energy(model, stages.ground_state.electrons) * HARTREE_RY
        parts["U"] = "a U of " + " and ".join(f"{u * HARTREE_EV:g} eV on {name}" for name, u in term.strengths)
    if shifts := stages.plan.gap_shifts_ev:
        keys["gap_shift_ev"] = shifts
        parts["shift"] = "the gap opened by " + ", ".join(f"{v:+g} eV on {name}" for name, v in shifts.items())
    if not parts:
        return {}, []
    keys["functional"] = name = "+".join([model.xc.functional.name, *parts])
    return keys, [
        f"The states and the screening are those of {name}, with {', and '.join(parts.values())}. KI takes that "
        "potential off again."
    ]


def _hybrid(stages: Stages) -> tuple[dict[str, Any], list[str]]:
    """The keys of `hybrid` that hold for all spins, and a note on a tuned one."""
    name, term, ground = str(stages.plan.settings.hybrid.functional), stages.exact_exchange, stages.hybrid_ground
    short, long = term.fractions.short, term.fractions.long
    keys = {"short_range_fraction": short, "long_range_fraction": long, "qmesh": term.qmesh}
    keys |= {"total_energy_ry": ground.total_energy * HARTREE_RY, "scf_accuracy_ry": ground.history * HARTREE_RY}
    if name != "tuned":
        return keys | {"functional": name.upper()}, []
    return keys | {"functional": "tuned hybrid"}, [
        f"The tuned hybrid has {short:.1%} of exact exchange at short range, the α of the valence top, and {long:.1%} "
        "at long range."
    ]


def _pz_energy(stages: Stages) -> dict[str, Any]:
    """The keys of `ki` for the total energy of pKIPZ or KIPZ."""
    energy = stages.ground_state.total_energy
    for spin in stages.channels:
        own = spin.kipz_matrices.own if spin.kipz_matrices else spin.self_interaction
        of_orbitals = pz_energies(own, spin.screening.alphas, spin.pz_image_term)
        energy += spin.model.spin.occupancy * of_orbitals[spin.orbitals.occupied].sum()
    if not (found := stages.kipz_minimum):
        return {"total_energy_ry": energy * HARTREE_RY}
    keys = {"minimisation_ry": found.history * HARTREE_RY, "pederson_error_ev": found.pederson_error * HARTREE_EV}
    return keys | {"total_energy_ry": (energy + found.dft_rise) * HARTREE_RY}


def _dielectric(stages: Stages) -> dict[str, Any] | None:
    if not (stages.has("dielectric") and (dielectric := stages.dielectric)):
        given = stages.plan.settings.screening.eps_tensor
        return None if given is None else {"eps_inf": given}
    found = {"eps_inf": dielectric.tensor, "peak_share": dielectric.peak_share}
    if stages.has("missed_peak"):
        found |= {"eps_inf": stages.epsilon, "refined_eps_inf": stages.refined_epsilon}
    return found


def _channel(stages: Stages, other_order: Stages | None) -> dict[str, Any]:
    """What each spin of a magnet has for itself."""
    results: dict[str, Any] = {}
    if stages.has("bands"):
        results["dft"] = spectrum_of(stages, stages.free_bands.energies, 0)
    if stages.has("hybrid_bands"):
        results["hybrid"] = spectrum_of(stages, stages.hybrid_levels, 2)
        if stages.has("hybrid_edges"):
            for name, edges in zip(("dft", "hybrid"), stages.hybrid_edges.edges, strict=True):
                results[name] |= edge_keys(stages, edges)
    if stages.has("orbitals"):
        results["blocks"], results["orbitals"] = _blocks(stages), _orbitals(stages, other_order)
    if stages.has("hamiltonian"):
        spectra = {
            name: spectrum_of(stages, stages.hamiltonian.levels(name), which)
            for which, name in enumerate(stages.hamiltonian.names[1:], 1)
        }
        spectra.pop(HYBRID, None)
        results["ki"], results["corrections"] = spectra.pop(KI), spectra or None
        results["ki"]["degeneracy_splitting_ev"] = largest_splitting(stages) * HARTREE_EV
        if other_order:
            results["ki"][_order_key(other_order)] = spectrum_of(other_order, other_order.hamiltonian.energies, 1)
    return results | bands_and_dos(stages)


def _order_key(stages: Stages) -> str:
    return f"{stages.order.name}_order"


def _screening_columns(screening: Screening) -> dict[str, Array]:
    terms = {"unrelaxed_ev": screening.unrelaxed * HARTREE_EV, "relaxed_ev": screening.relaxed * HARTREE_EV}
    return terms | {"alpha": screening.alphas}


def _records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _inheritance(stages: Stages) -> Iterator[str]:
    if stages.has("inherited") and stages.plan.parent.differs_from(structure := stages.model.structure):
        parent = stages.plan.parent
        shift, strain = distortion(structure, parent.tiled)
        yield (
            f"The orbitals are projected from those of the parent {formula(parent.primitive)}, "
            f"{space_group_name(parent.primitive, TOLERANCE)}, whose atoms are up to {shift * BOHR_ANGSTROM:.3f} Å and "
            f"whose cell is {strain:.2%} away. structure.parent_angstrom = 0 has them chosen for this structure itself."
        )


def _lowered_windows(stages: Stages) -> Iterator[str]:
    if not stages.has("orbitals") or stages.model.spin.components > 1:
        return
    for given, block in zip(stages.settings.wannier.blocks, stages.orbitals.blocks, strict=False):
        used = (block.frozen_max - stages.window_zero) * HARTREE_EV
        if given.adapt and given.frozen_max_ev is not None and -np.inf < used < given.frozen_max_ev - 1e-3:
            yield f"On this mesh the frozen window ends at {used:.2f} eV, not at {given.frozen_max_ev:g} eV."


def _blocks(stages: Stages) -> list[dict[str, Any]]:
    records = []
    for index, block in enumerate(stages.orbitals.blocks):
        record = {
            "bands": (block.bands[0] + 1, block.bands[-1] + 1),
            "num_orbitals": len(block),
            "occupied": block.bands[0] < stages.model.num_occupied,
            "omega_i_angstrom2": block.invariant_spread * _AREA,
            "omega_angstrom2": block.spreads.sum() * _AREA,
            "disentanglement_angstrom2": block.disentanglement_history * _AREA,
            "localisation_angstrom2": block.localisation_history * _AREA,
        }
        if stages.inherits and len(block.bands) > len(block):
            record["frozen_max_ev"] = block.frozen_max * HARTREE_EV
        if stages.has("hamiltonian"):
            own, h = stages.orbitals.block_of == index, stages.hamiltonian
            means = [(h.dft + h.difference(name)).diagonal(0, 1, 2)[:, own].real.mean() for name in h.names]
            record |= by_method(stages, np.array(means) * HARTREE_EV, "mean_ev")
        if stages.has("zone"):
            record |= by_method(stages, stages.zone.block_widths[index] * HARTREE_EV, "width_ev")
        records.append(record)
    return records


def _beside_atoms(stages: Stages) -> Array:
    """The centres. Across a layer the mesh has one point, so an orbital is in all its images alike."""
    structure, centres = stages.model.structure, stages.orbitals.centres
    cells = np.rint((centres - structure.positions[0]) @ np.linalg.inv(structure.cell))
    return centres - (cells * ~stages.plan.mesh.extends) @ structure.cell


def _orbitals(stages: Stages, other_order: Stages | None) -> list[dict[str, Any]]:
    orbitals, description = stages.orbitals, stages.description
    columns: dict[str, Any] = {
        "block": orbitals.block_of + 1,
        "occupied": orbitals.occupied,
        "centre_angstrom": _beside_atoms(stages) * BOHR_ANGSTROM,
        "spread_angstrom2": orbitals.spreads * _AREA,
        "site": description.sites,
        "character": description.characters,
        "imaginary_fraction": description.imaginary_fractions,
    }
    if stages.has("densities"):
        columns["same_as"] = [stages.densities.distinct[i].orbital + 1 for i in stages.densities.index]
    if stages.has("screening"):
        columns["self_hartree_ev"] = stages.screening.self_hartree * HARTREE_EV
        columns |= _screening_columns(stages.screening)
    if stages.has("self_interaction"):
        columns["self_xc_ev"] = stages.self_interaction.xc * HARTREE_EV
    if other_order:
        columns[_order_key(other_order)] = _records(_screening_columns(other_order.screening))
    records = _records(columns)
    for n, difference in stages.frozen_differences.items() if stages.has("frozen_differences") else ():
        records[n]["frozen_difference_ev"] = difference * HARTREE_EV
    return records
