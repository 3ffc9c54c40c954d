"""Koopmans (KI) band structures from a crystal structure."""

__version__ = "0.1.0"
