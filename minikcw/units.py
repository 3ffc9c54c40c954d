"""Conversions from the atomic units used inside (CODATA 2018, as Quantum ESPRESSO 7), and the array type."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Triple = tuple[int, int, int]

HARTREE_EV = 27.211386245988
HARTREE_RY = 2.0
RYDBERG_EV = HARTREE_EV / HARTREE_RY
BOHR_ANGSTROM = 0.529177210903
DALTON_PER_ANGSTROM3_G_CM3 = 1.66053906660
