"""From settings to a plan: every default that needs no calculation is chosen, and the whole input is checked."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from minikcw.crystal.checks import space_group_name
from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.parent import Parent, find_parent
from minikcw.crystal.path import BandPath, named_path
from minikcw.crystal.structure import Structure
from minikcw.crystal.symmetry import TOLERANCE, Group
from minikcw.dft.interaction import MOLECULE, Layer
from minikcw.dft.model import Model, standard_terms
from minikcw.dft.pseudopotential import Pseudopotential
from minikcw.dft.terms.term import Term
from minikcw.errors import InputError
from minikcw.io.pseudo_table import load_pseudopotentials
from minikcw.io.settings import METHODS, Settings
from minikcw.koopmans.corrections import CorrectionRule
from minikcw.koopmans.small_cell import small_shape
from minikcw.koopmans.whole import Part
from minikcw.planewaves.fft import sides_for, triple
from minikcw.planning.additions import check_additions
from minikcw.planning.blocks import blocks_of, check_alphas, check_blocks, with_blocks
from minikcw.planning.cell import choose_cell
from minikcw.planning.gap_shift import shift_terms
from minikcw.planning.hubbard import hubbard_strengths, hubbard_terms, with_default_u
from minikcw.planning.hybrid import holding_qmesh, hybrid_keys
from minikcw.planning.meshes import even_mesh, orbital_mesh, scf_mesh, star_of_shift
from minikcw.planning.spin import choose_spin, come_from_scalars, scalar_block, with_block_spins, with_tidy_moments
from minikcw.report.summary import identity
from minikcw.runtime import limits
from minikcw.runtime.shortcuts import Shortcuts
from minikcw.units import BOHR_ANGSTROM, Array, Triple


@dataclass(frozen=True)
class Preset:
    lost_energy: float  # Hartree: the kinetic energy that the cutoff may take from a pseudo-atomic orbital
    supercell_angstrom: float  # the least side of the supercell of kmesh
    scf_supercell_angstrom: float  # and of the shifted SCF mesh


PRESETS = {"quick": Preset(1e-2, 9.0, 13.0), "normal": Preset(1e-3, 12.0, 19.0), "precise": Preset(1e-4, 17.0, 26.0)}
LEAST_CUTOFF_RY = {"quick": 20, "normal": 30, "precise": 40}  # empty states need this much, however soft the atoms
_PLANE_SCF_FACTOR = 1.5  # a mesh in a plane has few points, each of which weighs more in the polarisability


@dataclass(frozen=True, eq=False)
class Plan:
    """`settings` has every default filled in, except for automatic blocks, which need the bands."""

    settings: Settings
    model: Model
    parent: Parent
    path: BandPath | None
    notes: tuple[str, ...]
    automatic: frozenset[str] = frozenset()  # the keys that the input left open, and that a run may choose again
    corrections: tuple[CorrectionRule, ...] = ()  # beside KI
    added_terms: tuple[Term, ...] = ()  # those of the model that the settings do not ask for

    def updated(self, **changes: Any) -> "Plan":
        """The plan of a changed input, with the same added terms and corrections."""
        return make_plan(self.settings.updated(**changes), self.added_terms, self.corrections)

    @cached_property
    def channels(self) -> "tuple[Plan, ...]":
        """The plan of each spin channel that has electrons."""
        return tuple(map(self.for_channel, self.model.channels)) if self.model.spin.channels > 1 else (self,)

    @property
    def spin(self) -> Literal["up", "down"]:
        return "down" if self.model.channel else "up"

    @property
    def understood(self) -> str:
        structure = self.model.structure
        return identity(formula(structure), space_group_name(structure, TOLERANCE), self.settings.model_dump())

    @property
    def mesh(self) -> KMesh:
        assert self.settings.kmesh
        return self.model.interaction.mesh(self.settings.kmesh)

    @property
    def num_bands(self) -> int:
        assert self.settings.dft.num_bands
        return int(np.broadcast_to(self.settings.dft.num_bands, 2)[self.model.channel])

    def for_channel(self, model: Model) -> "Plan":
        """With the blocks of one spin alone."""
        blocks = [block.model_dump() for block in blocks_of(self.settings, model)]
        return replace(self, model=model, settings=self.settings.updated(wannier={"blocks": blocks}))

    @cached_property
    def spin_flip(self) -> Group | None:
        """The operation that makes the down channel from the up channel, unless that has blocks of its own."""
        return _spin_flip(self.settings, self.model, self.mesh)

    @property
    def computed_bands(self) -> int:
        """One spare band shows whether a block cuts a level, and a few empty ones speed up the screening."""
        components = self.model.spin.components
        return max(self.num_bands + components, self.model.num_occupied + 4 * components)

    @property
    def small_cell(self) -> Triple:
        """The supercell in which the electrons relax around a whole one."""
        given = self.settings.ki.supercell
        return (
            triple(np.minimum(given, self.mesh.shape)) if given else small_shape(self.model.structure.cell, self.mesh)
        )

    @property
    def whole_parts(self) -> tuple[Part, ...]:
        """The box of a molecule is its own small cell, so there a whole electron needs no second order."""
        return ("relaxed", "linear", "frozen") if self.model.interaction.dimensions else ("relaxed", "frozen")

    @property
    def gap_shifts_ev(self) -> dict[str, float]:
        """The shells that are shifted to open the gap."""
        return {name: shift for name, shift in (self.settings.dft.gap_shift_ev or {}).items() if shift}

    @property
    def kernel_options(self) -> tuple[bool, bool]:
        return self.settings.screening.rpa, self.settings.screening.spin_channel

    def takes(self, shortcut: str) -> bool:
        """Whether this sketch of `screening` acts. Where there is a vacuum, the xc kernel would magnify its errors."""
        return getattr(self.settings.screening, shortcut) and not self.model.interaction.has_vacuum

    @property
    def has_both_orders(self) -> bool:
        """Whether the input could be run at either order, and each would compute its own α."""
        return self.kernel_options == (False, True) and self.settings.screening.alphas is None

    @property
    def computes_dielectric(self) -> bool:
        given = self.settings.screening
        return self.model.interaction.has_image_term and given.eps_inf is None and given.alphas is None

    @property
    def scf_points(self) -> tuple[Array, Array]:
        """Fractional k-points and their weights."""
        dft = self.settings.dft
        if dft.scf_kpoints:
            return np.array(dft.scf_kpoints)[:, :3], np.array(dft.scf_kpoints)[:, 3]
        assert dft.scf_kmesh and dft.scf_kshift
        points = KMesh(dft.scf_kmesh).shifted(dft.scf_kshift)
        return points, np.ones(len(points))

    @property
    def scf_mesh_size(self) -> int:
        """The number of the SCF's k-points with any one shift."""
        dft = self.settings.dft
        return len(dft.scf_kpoints) if dft.scf_kpoints else int(np.prod(dft.scf_kmesh or 1))

    @property
    def eps_points(self) -> Array | None:
        """The fractional k-points of ε∞, if they are not the SCF's. They have its shifts."""
        shape, interaction = self.settings.screening.eps_kmesh, self.model.interaction
        shifts = self.settings.dft.scf_kshift or interaction.periodic.astype(int)
        return None if shape is None else KMesh(triple(np.where(interaction.periodic, shape, 1))).shifted(shifts)

    @property
    def eps_mesh_size(self) -> int:
        """The number of the k-points of ε∞ with any one shift."""
        shape = self.settings.screening.eps_kmesh
        return int(np.prod(shape, where=self.model.interaction.periodic)) if shape else self.scf_mesh_size


def structure_of(settings: Settings) -> Structure:
    return settings.structure.in_bohr()


def formula(structure: Structure) -> str:
    return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in Counter(structure.symbols).items())


def make_plan(settings: Settings, terms: Sequence[Term] = (), corrections: Sequence[CorrectionRule] = ()) -> Plan:
    """`settings` comes from `load_settings`. `terms` are added to those of DFT, and `corrections` to that of KI."""
    notes = check_additions(terms, corrections)
    settings, interaction = choose_cell(with_tidy_moments(settings), notes)
    isolated = interaction == MOLECULE
    structure, dft, preset = structure_of(settings), settings.dft, PRESETS[settings.quality]
    folder = None if dft.pseudo_dir is None else Path(dft.pseudo_dir)
    pseudos = load_pseudopotentials(structure.symbols, dft.functional, folder, dft.pseudo_files, dft.spin_orbit)
    cutoff = dft.ecutwfc_ry or _choose_cutoff(pseudos, settings.quality)
    if (dft.ecutrho_ry or np.inf) < 4 * cutoff:
        raise InputError(
            f"dft.ecutrho_ry must be at least four times the cutoff, {4 * cutoff:g}. Raise it, or remove it."
        )
    points = np.prod(sides_for(structure.cell, np.sqrt(dft.ecutrho_ry or 4 * cutoff)))
    if max(points, np.prod(dft.fft_grid or 1)) > limits.GRID_POINTS:
        raise InputError(
            f"The FFT grid would have more than the limit of {limits.GRID_POINTS:.1e} points. "
            "Reduce dft.ecutwfc_ry or the cell, and check the units of both."
        )
    shortcuts = Shortcuts(**settings.shortcuts.model_dump())
    spin, charge = choose_spin(settings, pseudos, isolated, notes), settings.structure.charge or 0
    settings = with_default_u(settings, pseudos, spin, isolated)
    starting_terms = *hubbard_terms(settings, pseudos, spin), *shift_terms(settings, pseudos, isolated)
    model = Model(
        structure,
        pseudos,
        cutoff,
        fixed_grid=dft.fft_grid,
        ecutrho_ry=dft.ecutrho_ry,
        shortcuts=shortcuts,
        spin=spin,
        charge=charge,
        interaction=interaction,
        terms=(*standard_terms(interaction), *starting_terms, *terms),
    ).channels[0]

    is_given = {
        "kmesh": settings.kmesh or settings.hybrid.qmesh,
        "num_bands": dft.num_bands,
        "scf_kmesh": dft.scf_kmesh or dft.scf_kpoints,
        "hubbard_u_ev": settings.dft.hubbard_u_ev != "auto",
    }
    automatic = frozenset(key for key, given in is_given.items() if not given)
    parent = _choose_parent(settings, model)
    side = preset.supercell_angstrom / BOHR_ANGSTROM
    kmesh = settings.kmesh or holding_qmesh(orbital_mesh(parent, interaction.periodic, side), settings)
    if (kept := len(model.space_group.keeping_mesh(KMesh(kmesh)))) < len(model.space_group):
        notes.append(f"kmesh keeps only {kept} of the crystal's {len(model.space_group)} symmetry operations.")
    of_molecule = "molecular" if settings.method == "accurate" else "canonical"
    if settings.ki.functional != "ki":
        of_molecule = "localised"
    orbitals = settings.wannier.orbitals or (of_molecule if isolated and not settings.wannier.blocks else "wannier")
    is_mirrored = bool(_spin_flip(settings, model, KMesh(kmesh)))
    solved = model.channels[: 1 if is_mirrored else None]
    settings = with_block_spins(settings, spin, [own.channel for own in solved])
    counts = [_choose_num_bands(settings, own, orbitals, parent) for own in solved]
    changes: dict[str, Any] = {
        "ecutwfc_ry": cutoff,
        "hubbard_u_ev": hubbard_strengths(settings, pseudos),
        "functional": pseudos[structure.symbols[0]].functional.removesuffix("-pz"),
        "num_bands": dft.num_bands or (counts if len(set(counts)) > 1 else counts[0]),
        "total_magnetization": spin.magnetisation if spin.channels > 1 else None,
    }
    if not dft.scf_kpoints:
        changes |= _scf_sampling(settings, model, parent)
    refine = isinstance(interaction, Layer) if settings.screening.refine_eps is None else settings.screening.refine_eps
    settings = settings.updated(
        kmesh=kmesh,
        dft=changes,
        wannier={"orbitals": orbitals},
        screening={"refine_eps": refine},
        hybrid=hybrid_keys(settings, model, kmesh, notes),
    )

    notes += _overruled(settings)

    if all(blocks_of(settings, own) for own in solved) or orbitals != "wannier":
        settings = with_blocks(settings)

    path = None
    if not isolated:
        bands = settings.bands
        path = (
            BandPath(np.array(bands.kpoints))
            if bands.kpoints
            else named_path(structure, bands.path, bands.path_points, interaction.periodic.tolist())
        )
    plan = Plan(settings, model, parent, path, tuple(notes), automatic, tuple(corrections), tuple(terms))
    for own in solved:
        _check(plan.for_channel(own))
    return plan


def _spin_flip(settings: Settings, model: Model, mesh: KMesh) -> Group | None:
    flips = model.spin_flips and model.spin_flips.keeping_mesh(mesh)
    if not flips or any(block.spin == "down" for block in settings.wannier.blocks):
        return None
    return None if isinstance(settings.dft.num_bands, tuple) else flips.select(np.arange(1))


def _overruled(settings: Settings) -> list[str]:
    """The keys, or the pseudopotentials, of the input win over those of its method."""
    return [
        f"The input has {section}.{key} = {json.dumps(given)}, which wins over the {json.dumps(value)} of its method."
        for section, keys in METHODS[settings.method].items()
        for key, value in keys.items()
        if (given := getattr(getattr(settings, section), key)) != value
    ]


def _choose_cutoff(pseudos: dict[str, Pseudopotential], quality: str) -> float:
    cutoffs = {symbol: pseudo.cutoff_for(PRESETS[quality].lost_energy) for symbol, pseudo in pseudos.items()}
    if not all(cutoffs.values()):
        raise InputError(
            f"The pseudopotential of {min(cutoffs, key=cutoffs.__getitem__)} has neither orbitals nor a suggested "
            "cutoff to go by. Set dft.ecutwfc_ry."
        )
    if cutoffs[hardest := max(cutoffs, key=cutoffs.__getitem__)] > limits.ECUTWFC_RY:
        raise InputError(
            f"The pseudopotential of {hardest} is so hard that {quality} quality needs more than the limit of "
            f"{limits.ECUTWFC_RY:g} Ry. Use a softer one, or set dft.ecutwfc_ry."
        )
    return float(max(LEAST_CUTOFF_RY[quality], 2 * np.ceil(max(cutoffs.values()) / 2)))


def _scf_sampling(settings: Settings, model: Model, parent: Parent) -> dict[str, Any]:
    """The keys of the SCF's mesh. Shifts that follow from the first one by the lattice's symmetry are left out."""
    dft, periodic = settings.dft, model.interaction.periodic
    if dft.scf_kmesh:
        return {"scf_kshift": dft.scf_kshift or (0, 0, 0)}
    side = PRESETS[settings.quality].scf_supercell_angstrom / BOHR_ANGSTROM
    side *= _PLANE_SCF_FACTOR if isinstance(model.interaction, Layer) else 1
    if dft.scf_kshift:
        return {"scf_kmesh": even_mesh(model.structure.cell, periodic, side)}
    shape, shifts = scf_mesh(parent, periodic, side, settings.structure.parent_angstrom / BOHR_ANGSTROM)
    is_star = np.array_equal(shifts, star_of_shift(model.structure.cell, np.array(shape), periodic.astype(int)))
    return {"scf_kmesh": shape, "scf_kshift": periodic.astype(int) if is_star else shifts}


def _choose_parent(settings: Settings, model: Model) -> Parent:
    """A molecule is its own parent, and so is a crystal with orbital order, or whose spins fit no smaller cell."""
    structure = model.structure
    if not (model.isolated or settings.dft.hubbard_fillings):
        parent = find_parent(structure, settings.structure.parent_angstrom / BOHR_ANGSTROM)
        electrons = np.array([model.num_electrons, model.spin.magnetisation, model.charge]) / parent.cells
        if not np.any(electrons % 1) and (electrons[0] - electrons[1]) % 2 == 0:
            return parent
    return Parent(structure, np.eye(3, dtype=int), structure)


def _choose_num_bands(settings: Settings, model: Model, orbitals: str, parent: Parent) -> int:
    if blocks := blocks_of(settings, model):
        return max(block.bands[1] for block in blocks)
    if orbitals != "wannier" or model.isolated:
        return model.num_occupied
    return model.num_occupied + model.spin.components * parent.cells * max(16, 5 * len(parent.primitive.symbols))


def _check(plan: Plan) -> None:
    settings, occupied = plan.settings, plan.model.num_occupied
    canonical = settings.wannier.orbitals != "wannier"
    if plan.model.isolated and (len(plan.mesh) > 1 or np.any(plan.scf_points[0])):
        raise InputError("A molecule (martyna-tuckerman) has only the Γ point. Remove kmesh and dft.scf_kmesh.")
    if canonical and (len(plan.mesh) > 1 or settings.wannier.blocks):
        kind = str(settings.wannier.orbitals).capitalize()
        raise InputError(f'{kind} orbitals need kmesh = [1, 1, 1] and no blocks. For a crystal, use "wannier".')
    if settings.ki.order == "full" and (settings.screening.rpa or not settings.screening.spin_channel):
        raise InputError(
            "A whole electron needs the whole functional. Remove screening.rpa and screening.spin_channel, or set "
            'ki.order = "second".'
        )
    if plan.num_bands < occupied:
        raise InputError(
            f"There are {occupied} occupied bands{plan.model.of_spin}, but the blocks and dft.num_bands reach only "
            f"band {plan.num_bands}. Cover all of bands 1–{occupied}."
        )
    if plan.model.spin.components > 1:
        if settings.ki.functional != "ki":
            raise InputError('minikcw has no Perdew–Zunger term for spinors. Set ki.functional = "ki".')
        if plan.num_bands % 2 and (canonical or not settings.wannier.blocks):
            raise InputError("With spin–orbit coupling the bands come in pairs. Give an even dft.num_bands.")
        if come_from_scalars(settings.wannier) or settings.ki.order == "full":
            list(map(scalar_block, settings.wannier.blocks))
    count = (
        check_blocks(settings, plan.model, plan.num_bands) if settings.wannier.blocks else plan.num_bands * canonical
    )
    if count and plan.model.spin.channels == 1:
        check_alphas(settings, count)
