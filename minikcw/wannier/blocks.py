"""Wannier functions of one block of bands: its checks, its subspace and its gauge."""

from dataclasses import dataclass

import numpy as np

from minikcw.dft.bands import DEGENERATE
from minikcw.errors import InputError
from minikcw.units import HARTREE_EV, Array
from minikcw.wannier.disentangle import disentangle, nearest_unitary
from minikcw.wannier.localise import localise, spread
from minikcw.wannier.overlaps import Overlaps, dagger
from minikcw.wannier.trial import TrialOrbital


@dataclass(frozen=True, eq=False)
class Block:
    """What to make orbitals from. Bands are counted from 0, and the windows are absolute, in Hartree."""

    bands: Array
    trials: tuple[TrialOrbital, ...]
    localize: bool = True
    window: tuple[float, float] = (-np.inf, np.inf)
    frozen: tuple[float, float] = (-np.inf, -np.inf)

    @property
    def name(self) -> str:
        return f"The block of bands {self.bands[0] + 1}–{self.bands[-1] + 1}"


@dataclass(frozen=True, eq=False)
class WannierBlock:
    """w_kn = Σ_m u_k,bands[m] · gauge[k, m, n], theory eq. (3). Lengths are in bohr."""

    bands: Array
    gauge: Array
    frozen_max: float  # states of the block up to this energy lie in the span of the orbitals
    centres: Array
    spreads: Array
    invariant_spread: float
    disentanglement_history: Array
    localisation_history: Array

    def __len__(self) -> int:
        return self.gauge.shape[2]


def states_within(energies: Array, window: tuple[float, float]) -> Array:
    return (energies >= window[0]) & (energies <= window[1])


def check_block(block: Block, energies: Array, kpoints: Array) -> tuple[Array, Array]:
    """Refuse an ill-defined block. Returns which of its states lie in the outer and in the frozen window."""
    size, own = len(block.trials), energies[:, block.bands]
    if not 0 < size <= len(block.bands):
        raise InputError(f"{block.name} has {size} trial orbitals. Give at least one, and at most one for each band.")
    inside = states_within(own, block.window)
    frozen = states_within(own, block.frozen) & inside

    def place(k: np.intp) -> str:
        return f"at k = {np.round(kpoints[k], 3).tolist()}"

    if inside.sum(axis=1).min() < size:
        k, short = inside.sum(axis=1).argmin(), max(own[:, size - 1].max() - block.window[1], 0)
        raise InputError(
            f"{block.name} has too few states in its window: {inside[k].sum()} {place(k)}, for {size} orbitals. "
            f"Widen the window by at least {short * HARTREE_EV + 0.01:.2f} eV (window_max_ev)."
        )
    if frozen.sum(axis=1).max() > size:
        k, excess = frozen.sum(axis=1).argmax(), block.frozen[1] - own[:, size].min()
        raise InputError(
            f"{block.name} has too many states in its frozen window: {frozen[k].sum()} {place(k)}, for {size} "
            f"orbitals. Lower frozen_max_ev by at least {excess * HARTREE_EV + 0.01:.2f} eV, or add projections."
        )
    used = np.zeros(energies.shape, bool)
    used[:, block.bands] = inside
    member = np.isin(np.arange(energies.shape[1]), block.bands)
    cuts = (np.diff(energies, axis=1) < DEGENERATE / 10) & (used[:, :-1] != used[:, 1:]) & (member[:-1] != member[1:])
    if cuts.any():
        k, band = np.argwhere(cuts)[0]
        raise InputError(
            f"{block.name} cuts a degenerate level: bands {band + 1} and {band + 2} have the same energy {place(k)}. "
            "Put both in one block, or, at the top of an empty block, set window_max_ev below that level."
        )
    return inside, frozen


def wannierise(
    block: Block,
    energies: Array,
    kpoints: Array,
    overlaps: Overlaps,
    projections: Array,
    cell: Array,
    max_iterations: int = 5000,
    tolerance: float = 1e-11,
) -> WannierBlock:
    """Disentangle, project and localise. `overlaps` and `projections` cover all bands."""
    inside, frozen = check_block(block, energies, kpoints)
    overlaps, projections = overlaps.of_bands(block.bands), projections[:, block.bands]
    size, entangled = len(block.trials), len(block.bands) > len(block.trials)
    subspace, disentanglement = np.tile(np.eye(size, dtype=complex), (len(energies), 1, 1)), np.zeros(0)
    if entangled:
        used = slice(np.flatnonzero(inside.any(axis=0))[-1] + 1)
        subspace = np.zeros_like(projections)
        subspace[:, used], disentanglement = disentangle(
            overlaps.of_bands(np.arange(used.stop)),
            projections[:, used],
            inside[:, used],
            frozen[:, used],
            max_iterations,
            tolerance,
        )
    overlaps, projections = overlaps.in_gauge(subspace), dagger(subspace) @ projections
    strengths = np.linalg.svd(projections, compute_uv=False)
    if strengths.min() < 1e-5 * strengths.max() or strengths.max() < 1e-5:
        k = np.round(kpoints[strengths[:, -1].argmin()], 3).tolist()
        raise InputError(
            f"{block.name} has a state at k = {k} that none of its projections overlaps. Choose projections with the "
            "symmetry of these bands, or leave the blocks out to have them chosen."
        )
    gauge, guides = nearest_unitary(projections), np.array([trial.centre for trial in block.trials]) @ cell
    result, history = spread(overlaps.in_gauge(gauge), guides), np.zeros(0)
    if block.localize:
        gauge, result, history = localise(overlaps, gauge, guides, max_iterations)
    return WannierBlock(
        bands=block.bands,
        gauge=subspace @ gauge,
        frozen_max=block.frozen[1] if block.frozen[0] <= energies[:, block.bands].min() else -np.inf,
        centres=result.centres,
        spreads=result.spreads,
        invariant_spread=result.invariant,
        disentanglement_history=disentanglement,
        localisation_history=history,
    )
