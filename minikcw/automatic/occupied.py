"""The occupied blocks and their trial orbitals."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from minikcw.automatic.workbench import Choice, Workbench
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, Array
from minikcw.wannier.blocks import Block, WannierBlock
from minikcw.wannier.wannierise import wannierise

JOINING_GAP = 5.0 / HARTREE_EV  # two blocks may be joined again across a gap narrower than this
SHELL_DISTANCE = 8.0 / HARTREE_EV  # shells further apart than this are never mixed by localisation
SYMMETRY_ALLOWANCE = 1.1  # more symmetric orbitals are preferred up to this factor in the spread


@dataclass(frozen=True, eq=False)
class _Candidate:
    name: str
    lines: list[str]
    localize: bool
    block: WannierBlock

    @property
    def spread(self) -> float:
        return float(self.block.spreads.sum())


def choose_occupied(bench: Workbench) -> list[Choice]:
    energies = bench.all_energies[:, : bench.model.num_occupied]
    gaps = energies[:, 1:].min(axis=0) - energies[:, :-1].max(axis=0)
    groups = np.split(np.arange(energies.shape[1]), np.flatnonzero(gaps > bench.model.interaction.block_gap) + 1)
    bonds = [line for orbit in bench.bonds for line in orbit.lines(0, [0])]
    bench.prepare([*bonds, *(line for shell in bench.shells for line in shell.lines())])
    chosen = [_best(bench, group, bonds) for group in groups]

    for upper in range(len(groups) - 1, 0, -1):
        pair = slice(upper - 1, upper + 1)
        if gaps[groups[upper][0] - 1] < JOINING_GAP:
            bands = np.concatenate(groups[pair])
            apart = sum(candidate.spread for candidate in chosen[pair])
            if joined := _joined(bench, bands, bonds, apart):
                groups[pair], chosen[pair] = [bands], [joined]

    choices = []
    for group, candidate in zip(groups, chosen, strict=True):
        ends = [int(group[0]) + 1, int(group[-1]) + 1]
        how = "localised" if candidate.localize else "projected"
        reason = f"{candidate.name}, {how}: mean spread {candidate.block.spreads.mean() * BOHR_ANGSTROM**2:.2f} Å²."
        choices.append(
            Choice(
                {"bands": ends, "projections": candidate.lines, "localize": candidate.localize, "adapt": True}, reason
            )
        )
    return choices


def _joined(bench: Workbench, bands: Array, bonds: list[str], apart: float) -> _Candidate | None:
    """Orbitals for two blocks together, if they localise clearly better than the blocks do `apart`.

    Bonds are made of an s band and the p bands above it. Two semicore shells may repel each other into two blocks.
    """
    if len(bands) == len(bonds):
        name, lines, localize, gain = "bond centres", bonds, True, SYMMETRY_ALLOWANCE
    else:
        (name, lines), localize, gain = _atomic_shells(bench, bands), False, 1.5
    block = bench.attempt(bands, lines, localize) if lines else None
    return _Candidate(name, lines, localize, block) if block and gain * block.spreads.sum() < apart else None


def _best(bench: Workbench, bands: Array, bonds: list[str]) -> _Candidate:
    """Candidates come in order of falling symmetry. The first one whose spread is close to the least wins."""
    candidates: list[_Candidate] = []

    def consider(name: str, lines: list[str], localize: bool) -> None:
        if block := bench.attempt(bands, lines, localize):
            candidates.append(_Candidate(name, lines, localize, block))

    name, atomic = _atomic_shells(bench, bands)
    if atomic:
        consider(name, atomic, localize=False)
    if candidates:
        block = candidates[0].block
        levels = np.einsum("kmn,km->n", np.abs(block.gauge) ** 2, bench.energies[:, bands]) / len(bench.energies)
        near_least = candidates[0].spread < SYMMETRY_ALLOWANCE * block.invariant_spread  # no gauge goes below Ω_I
        if near_least or (np.ptp(levels) > SHELL_DISTANCE and candidates[0].spread < 1.5 * block.invariant_spread):
            return candidates[0]
        consider(name, atomic, localize=True)
    if len(bonds) == len(bands):
        consider("bond centres", bonds, localize=True)
    free = wannierise(Block(bands, ()), bench.geometry, bench.projections([]))
    candidates.append(_Candidate("no trial functions", [], True, free))
    least = min(candidate.spread for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.spread <= SYMMETRY_ALLOWANCE * least)


def _atomic_shells(bench: Workbench, bands: Array) -> tuple[str, list[str]]:
    """The whole shells, one orbital per band in all, that have the most weight in these bands."""
    weights = {
        shell: np.sum(np.abs(bench.projections(shell.lines())[:, bands]) ** 2, axis=1).mean(axis=0)
        for shell in bench.shells
    }
    likely = sorted(weights, key=lambda shell: -round(weights[shell].mean(), 6))[:14]
    sets = (shells for count in range(1, len(likely) + 1) for shells in combinations(likely, count))
    fitting = [shells for shells in sets if sum(len(weights[shell]) for shell in shells) == len(bands)]
    best = max(fitting, key=lambda shells: sum(weights[shell].sum() for shell in shells), default=())
    return " + ".join(dict.fromkeys(shell.name for shell in best)), [line for shell in best for line in shell.lines()]
