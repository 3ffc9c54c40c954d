"""The empty block: how many orbitals, from which trial functions, within which windows."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, groupby, product

import numpy as np

from minikcw import progress
from minikcw.automatic.sites import hole_orbits
from minikcw.automatic.workbench import Choice, Workbench
from minikcw.dft.bands import DEGENERATE
from minikcw.errors import CalculationError
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, Array
from minikcw.wannier.blocks import WannierBlock
from minikcw.wannier.disentangle import nearest_unitary, starting_subspace
from minikcw.wannier.localise import largest_spread, spread
from minikcw.wannier.overlaps import dagger
from minikcw.wannier.smooth import FROZEN_FADE, NEAR_GAP, block_hamiltonian, projections_between

WINDOW_MARGIN = 1.0 / HARTREE_EV
LEAST_WEIGHT = 0.1  # that the outer window must hold of every combination of the trial functions, at every k
ERROR_ALLOWED = 0.02 / HARTREE_EV
_PER_TIER = 4  # candidates that are worked out in full
_TIERS = 5


@dataclass(frozen=True, eq=False)
class _Family:
    """Trial functions that the space group permutes. `classes` labels the ones that it makes equivalent."""

    name: str
    lines: list[str]
    classes: list[str]


@dataclass(frozen=True, eq=False)
class _Candidate:
    family: _Family
    frozen_max: float
    window_max: float
    first_spread: float  # the mean spread of the projected functions, before any iteration
    holds_lowest_band: bool  # in its frozen window

    @property
    def tier(self) -> tuple[bool, int]:
        return not self.holds_lowest_band, len(self.family.classes)


def choose_empty(bench: Workbench) -> Choice:
    bands = np.arange(bench.model.num_occupied, bench.num_bands)
    for strict in (True, False):
        candidates = _candidates(bench, bands, strict)
        if picked := _pick(bench, bands, candidates, strict):
            break
    else:
        raise CalculationError(
            "No automatic set of empty orbitals holds the conduction edge. Raise dft.num_bands, try another kmesh, or "
            "give [[wannier.blocks]] in the input (docs/wannier.md)."
        )
    best, mean, error = picked
    top = bench.energies[:, bands[0] - 1].max()
    keys = {
        "bands": [int(bands[0]) + 1, int(bands[-1]) + 1],
        "projections": best.family.lines,
        "localize": strict,
        "frozen_max_ev": round((best.frozen_max - top) * HARTREE_EV, 2),
        "window_max_ev": round((best.window_max - top) * HARTREE_EV, 2),
    }
    reason = f"mean spread {mean * BOHR_ANGSTROM**2:.2f} Å², error near the gap {error * HARTREE_EV * 1000:.0f} meV"
    return Choice(keys, f"{best.family.name}, the pick of {len(candidates)} candidates: {reason}.")


def _candidates(bench: Workbench, bands: Array, strict: bool) -> list[_Candidate]:
    """Unions of up to two families. As a last resort, of up to three, and with shells that may split degeneracies."""
    singles, families = list(_families(bench, bands, strict)), []
    for parts in (parts for count in range(1, 3 if strict else 4) for parts in combinations(singles, count)):
        classes = [label for part in parts for label in part.classes]
        if len(classes) <= 0.6 * len(bands) and len(set(classes)) == sum(len(set(part.classes)) for part in parts):
            lines = [line for part in parts for line in part.lines]
            families.append(_Family(" + ".join(dict.fromkeys(part.name for part in parts)), lines, classes))
    bench.prepare([line for family in families for line in family.lines])
    # The frozen window should hold the whole lowest band. Failing that, it must hold all that is near the gap.
    lowest = bench.all_energies[:, bands[0]]
    targets = sorted({lowest.min() + NEAR_GAP, max(lowest.max(), lowest.min() + NEAR_GAP)})
    jobs = product(families, targets)
    sketches = progress.tracked_map("sets of empty orbitals", lambda job: _sketch(bench, bands, *job), jobs)
    return sorted(filter(None, sketches), key=lambda c: (c.tier, round(c.first_spread, 3)))


def _pick(
    bench: Workbench, bands: Array, candidates: list[_Candidate], strict: bool
) -> tuple[_Candidate, float, float] | None:
    """The fewest orbitals that interpolate well and fit the supercell, and of those the best localised.

    More orbitals would always localise better, but only by mixing in states far above the gap.
    """
    supercell = bench.bands.mesh.supercell(bench.model.structure.cell)
    largest = largest_spread(supercell)
    seen = []
    tiers = [list(tier)[:_PER_TIER] for _, tier in groupby(candidates, key=lambda c: c.tier)]
    whole, partial = ([tier for tier in tiers if tier[0].holds_lowest_band == holds] for holds in (True, False))
    for batch in whole[:_TIERS] + partial[:_TIERS]:
        outcomes = progress.tracked_map("empty orbitals", lambda c: _outcome(bench, bands, c, strict), batch)
        seen += [(c, *outcome) for c, outcome in zip(batch, outcomes, strict=True) if outcome]
        if good := [entry for entry in seen if entry[1] <= largest and entry[2] <= ERROR_ALLOWED]:
            return min(good, key=lambda entry: round(entry[1], 2))
    return min(seen, key=lambda entry: round(max(entry[1] / largest, entry[2] / ERROR_ALLOWED), 2), default=None)


def _families(bench: Workbench, bands: Array, strict: bool) -> Iterator[_Family]:
    """Parts of the atoms' unfilled shells, antibonding functions, and s functions in the holes of the structure."""
    for index, shell in enumerate(bench.shells):
        weights = np.abs(bench.projections(shell.lines())[..., : 2 * shell.l + 1]) ** 2
        empty = weights[:, bands].sum(axis=1).mean(axis=0)
        levels = np.einsum("kmn,km->n", weights[:, bands], bench.energies[:, bands]) / (len(weights) * empty + 1e-12)
        sets = shell.orbit.closed_sets(shell.l)
        if not strict:
            sets += [(m,) for m in range(2 * shell.l + 1) if all(m not in members for members in sets)]
        useful = [members for members in sets if empty[members[0]] > 0.02]
        useful = [members for members in useful if weights[:, : bands[0], members[0]].sum(axis=1).mean() < 0.8]
        classes: dict[int, str] = {}
        for members in sorted(useful, key=lambda members: round(levels[members[0]], 5)):  # the lowest 1, 2, … sets
            classes |= dict.fromkeys(members, f"shell {index} {members}")
            part = "" if len(classes) == 2 * shell.l + 1 else f" ({len(classes)} of {2 * shell.l + 1})"
            ordered = sorted(classes)
            labels = [classes[m] for m in ordered] * len(shell.orbit.positions)
            yield _Family(shell.name + part, shell.lines(ordered), labels)
    by_name: dict[str, _Family] = {}
    for index, orbit in enumerate(bench.bonds):
        lines, before = orbit.lines(1, [0]), by_name.get(orbit.name, _Family("", [], []))
        labels = before.classes + [f"bond {index}"] * len(lines)
        by_name[orbit.name] = _Family(f"antibonding p on {orbit.name}", before.lines + lines, labels)
    yield from by_name.values()
    for index, orbit in enumerate(hole_orbits(bench.model.structure, bench.group)):
        yield _Family(f"s on {orbit.name}", orbit.lines(0, [0]), [f"hole {index}"] * len(orbit.positions))


def _clear_of_levels(bench: Workbench, energy: float) -> float:
    """The next round number of 10 meV above the valence top, going down, at which no level of the mesh lies."""
    top, step = bench.energies[:, bench.model.num_occupied - 1].max(), 0.01 / HARTREE_EV
    energy = top + np.floor((energy - top) / step) * step
    while np.abs(bench.energies - energy).min() < DEGENERATE:
        energy -= step
    return float(energy)


def _sketch(bench: Workbench, bands: Array, family: _Family, wanted: float) -> _Candidate | None:
    """The windows for a family that freeze the states up to `wanted`, and a first measure of it. None if unfit."""
    size, energies, everywhere = len(family.classes), bench.energies[:, bands], bench.all_energies[:, bands]
    edge = everywhere.min()
    # Frozen: never more states than there are orbitals.
    frozen_max = _clear_of_levels(bench, min(wanted + 1.25 * FROZEN_FADE, energies[:, size].min() - 2 * DEGENERATE))
    projections = bench.projections(family.lines)[:, bands]
    strengths = np.linalg.svd(projections, compute_uv=False)
    if frozen_max < edge + FROZEN_FADE or strengths.min() < 1e-2 * strengths.max():
        return None
    # Outer: as narrow as these functions allow, so that states far above the gap stay out.
    unitary = nearest_unitary(projections)
    held = np.cumsum(unitary.conj()[..., :, None] * unitary[..., None, :], axis=1)
    needed = np.take_along_axis(
        energies, np.argmax(np.linalg.eigvalsh(held)[..., 0] > LEAST_WEIGHT, axis=1)[:, None], 1
    )
    ceiling = bench.energies[:, bands[-1] + 1].min() - 2 * DEGENERATE
    window_max = _clear_of_levels(bench, min(max(needed.max(), frozen_max) + WINDOW_MARGIN, ceiling))
    if window_max < max(needed.max(), frozen_max):
        return None
    subspace = starting_subspace(projections, energies <= window_max, energies <= frozen_max)
    within = dagger(subspace) @ unitary
    if np.linalg.svd(within, compute_uv=False).min() < 0.05:  # a frozen state has another symmetry than the functions
        return None
    guides = np.array([trial.centre for trial in bench.trials(family.lines)]) @ bench.model.structure.cell
    first = spread(bench.overlaps.of_bands(bands).in_gauge(subspace @ nearest_unitary(within)), guides)
    return _Candidate(
        family, frozen_max, window_max, float(first.spreads.mean()), frozen_max > max(wanted, everywhere[:, 0].max())
    )


def _outcome(bench: Workbench, bands: Array, candidate: _Candidate, strict: bool) -> tuple[float, float] | None:
    """The mean spread and the interpolation error near the gap. None if equivalent orbitals come out unequal.

    The last resort is not localised, since that would mix the members of a shell, and is not held to symmetry.
    """
    windows = {"window": (-np.inf, candidate.window_max), "frozen": (-np.inf, candidate.frozen_max)}
    block = bench.attempt(bands, candidate.family.lines, strict, **windows)
    classes = np.array(candidate.family.classes)
    if block is None or (
        strict and any(np.ptp(block.spreads[classes == c]) > 1e-3 * block.spreads.mean() for c in set(classes))
    ):
        return None
    return float(block.spreads.mean()), _error_near_gap(bench, block)


def _error_near_gap(bench: Workbench, block: WannierBlock) -> float:
    mesh, limit = bench.bands.mesh, bench.all_energies[:, block.bands[0]].min() + NEAR_GAP
    states = (bench.bands.at(k, block.bands) for k in range(len(mesh)))
    on_mesh = [
        (s.basis, (s.coefficients @ gauge).astype(np.complex64)) for s, gauge in zip(states, block.gauge, strict=True)
    ]
    errors = [0.0]
    for probe in bench.probes:
        direct = probe.energies[block.bands][: len(block)]
        if direct[0] < limit:
            matrix = block_hamiltonian(block, probe.energies, projections_between(probe, mesh, on_mesh, block.centres))
            errors.append(np.abs(np.linalg.eigvalsh(matrix) - direct)[direct < limit].max())
    return max(errors)
