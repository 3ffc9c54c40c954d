"""The table of `minikcw validate`: its rows, their tolerances, and what a disagreement most likely means."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from minikcw.report.comparison import TOLERANCES, Verdict, worst_pair
from minikcw.units import RYDBERG_EV, Array

SAME_GAUGE_ALPHA = 2e-5

# The name of each row, the key of `TOLERANCES` that it goes by, and the names of its axes.
_ROWS = {
    "total energy (Ry)": ("dft.total_energy_ry", ""),
    "occupied levels (eV)": ("dft.eigenvalues_ev", "k,band"),
    "ε∞": ("dielectric.eps_inf", "row,column"),
    "eigenvalues (eV)": ("dft.eigenvalues_ev", "k,band"),
    "invariant spread (Å²)": ("blocks.omega_i_angstrom2", "block"),
    "spread (Å²)": ("orbitals.spread_angstrom2", "orbital"),
    "self-Hartree (eV)": ("orbitals.self_hartree_ev", "orbital"),
    "bare term (eV)": ("orbitals.unrelaxed_ev", "orbital"),
    "screened term (eV)": ("orbitals.relaxed_ev", "orbital"),
    "α": ("orbitals.alpha", "orbital"),
    "α read by the ham run": ("orbitals.alpha", "orbital"),
    "KS eigenvalues (eV)": ("ki.eigenvalues_ev", "k,band"),
    "KI eigenvalues (eV)": ("ki.eigenvalues_ev", "k,band"),
    "KI bands (eV)": ("bands.ki_ev", "k,band"),
}
_CAUSES = {
    "scf": "the output was made with other settings or pseudopotentials than the input names, or it was edited.",
    "dielectric": "ph.x ran on another ground state than the input with its prefix describes, or tr2_ph is too loose.",
    "nscf": "pw.x's bands are not converged (set diago_full_acc), the nscf run used another density, or the output "
    "was edited.",
    "wannier": "Wannier90 stopped before its minimum (num_iter, dis_num_iter), or at another one.",
    "densities": "kcw.x read other orbitals than the .win files describe (their order, or a stale U matrix).",
    "screening": "kcw.x's response is not converged (tr2, niter, irr_bz), check_spread joined inequivalent orbitals, "
    "eps.dat changed after the run, or an α was edited.",
    "hamiltonian": "the ham run had other settings, α or orbitals than its input names, or the output was edited.",
    "interpolation": "kcw.x used other Wannier centres (a stale _centres.xyz), or the output was edited.",
}


@dataclass
class QeTable:
    scale: float
    scf_accuracy_ry: float  # pw.x's own estimate
    has_gradient: bool
    same_gauge: bool
    verdict: Verdict = field(default_factory=lambda: Verdict(("QE", "minikcw")))

    def _tolerance(self, name: str, ours: Any) -> float:
        key = _ROWS[name][0]
        tolerance = TOLERANCES[key][1]
        if name == "α" and self.same_gauge:
            return SAME_GAUGE_ALPHA
        if name == "ε∞":
            return max(tolerance, 2e-3 * np.max(ours))
        if name == "total energy (Ry)":
            return tolerance + self.scf_accuracy_ry
        if name.startswith("KI") and self.has_gradient:
            tolerance *= 3  # with a gradient kernel, kcw.x's own screen and ham runs differ by this much
        if _ROWS[name][1] == "k,band":  # levels are only as good as the density, whose error is the root of that
            tolerance += RYDBERG_EV * np.sqrt(self.scf_accuracy_ry)
        return tolerance

    def add(self, name: str, theirs: Any, ours: Any) -> None:
        key, axes = _ROWS[name]
        stage = "scf" if name == "occupied levels (eV)" else TOLERANCES[key][0]
        self.verdict.rows.append(worst_pair(stage, name, theirs, ours, self.scale * self._tolerance(name, ours), axes))

    def add_levels(self, name: str, printed: list[tuple[Array, Array]], ours: Callable[[Array], Array]) -> None:
        """Each of our levels at each printed k. Levels that QE printed beyond ours are not compared."""
        if printed:
            computed = np.array([ours(k) for k, _ in printed])
            theirs = np.full(computed.shape, np.inf)
            for row, (_, levels) in zip(theirs, printed, strict=True):
                row[: len(levels)] = levels[: len(row)]
            self.add(name, theirs, computed)

    def warn(self, *warnings: str) -> None:
        self.verdict.warnings += [warning for warning in warnings if warning not in self.verdict.warnings]

    def close(self) -> Verdict:
        if stage := self.verdict.first_disagreement:
            self.verdict.likely_cause = self.verdict.likely_cause or _CAUSES[stage]
        return self.verdict
