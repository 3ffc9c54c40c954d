"""The files of Quantum ESPRESSO, Wannier90 and the koopmans package."""
