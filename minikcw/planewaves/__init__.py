"""Plane-wave bases, FFTs, radial transforms and Coulomb kernels."""
