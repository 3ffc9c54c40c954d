"""The structure, its k-point meshes and its symmetry."""
