"""Koopmans (KI) band structures from a crystal structure.

>>> result = minikcw.run(ase.build.bulk("Si"), kmesh=(4, 4, 4))
>>> result.ki.gap_ev, result.orbitals[0].alpha

The names below are imported when first used, which keeps the command line quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from minikcw.errors import CalculationError, DoubtfulResult, InputError, MinikcwError

if TYPE_CHECKING:
    from minikcw.crystal.kmesh import KMesh
    from minikcw.dft.bands import bands_on_mesh, solve_bands
    from minikcw.dft.hamiltonian import KohnSham
    from minikcw.dft.scf import scf
    from minikcw.io.input import load_settings
    from minikcw.koopmans.densities import orbital_densities
    from minikcw.koopmans.hamiltonian import ki_hamiltonian
    from minikcw.koopmans.screening import ScreeningProblem, screening_parameters
    from minikcw.koopmans.whole import WholeElectronProblem, whole_electron_parameters
    from minikcw.parallel import workers
    from minikcw.report.comparison import compare
    from minikcw.report.terminal import showing_progress
    from minikcw.response.dielectric import dielectric_tensor
    from minikcw.response.kernel import hxc_kernel
    from minikcw.wannier.orbitals import wannier_orbitals
    from minikcw.workflow.convergence import converge
    from minikcw.workflow.cross_check import finite_difference
    from minikcw.workflow.export import export_qe
    from minikcw.workflow.plan import make_block, make_plan
    from minikcw.workflow.result import Result
    from minikcw.workflow.run import run
    from minikcw.workflow.validate import validate

__version__ = "0.1.0"

_HOMES = {
    "crystal.kmesh": ["KMesh"],
    "dft.bands": ["bands_on_mesh", "solve_bands"],
    "dft.hamiltonian": ["KohnSham"],
    "dft.scf": ["scf"],
    "io.input": ["load_settings"],
    "koopmans.densities": ["orbital_densities"],
    "koopmans.hamiltonian": ["ki_hamiltonian"],
    "koopmans.screening": ["ScreeningProblem", "screening_parameters"],
    "koopmans.whole": ["WholeElectronProblem", "whole_electron_parameters"],
    "parallel": ["workers"],
    "report.comparison": ["compare"],
    "report.terminal": ["showing_progress"],
    "response.dielectric": ["dielectric_tensor"],
    "response.kernel": ["hxc_kernel"],
    "wannier.orbitals": ["wannier_orbitals"],
    "workflow.convergence": ["converge"],
    "workflow.cross_check": ["finite_difference"],
    "workflow.export": ["export_qe"],
    "workflow.plan": ["make_block", "make_plan"],
    "workflow.result": ["Result"],
    "workflow.run": ["run"],
    "workflow.validate": ["validate"],
}

__all__ = [
    "CalculationError",
    "DoubtfulResult",
    "InputError",
    "KMesh",
    "KohnSham",
    "MinikcwError",
    "Result",
    "ScreeningProblem",
    "WholeElectronProblem",
    "bands_on_mesh",
    "compare",
    "converge",
    "dielectric_tensor",
    "export_qe",
    "finite_difference",
    "hxc_kernel",
    "ki_hamiltonian",
    "load_settings",
    "make_block",
    "make_plan",
    "orbital_densities",
    "run",
    "scf",
    "screening_parameters",
    "showing_progress",
    "solve_bands",
    "validate",
    "wannier_orbitals",
    "whole_electron_parameters",
    "workers",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"minikcw.{module}"), name)
    raise AttributeError(f"module 'minikcw' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
