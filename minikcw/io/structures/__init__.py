"""Structures from files and from `ase.Atoms`. What a file leaves open or contradicts is refused, never guessed."""

from minikcw.io.structures.atoms import describe_atoms
from minikcw.io.structures.files import read_atoms
from minikcw.io.structures.spin import spin_state

__all__ = ["describe_atoms", "read_atoms", "spin_state"]
