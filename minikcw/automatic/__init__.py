"""Choosing blocks, trial orbitals and windows from the structure and the bands. The KI gap plays no part."""
