"""Wannier functions: trial orbitals, disentanglement, localisation and interpolation."""
