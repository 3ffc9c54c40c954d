"""All that concerns Quantum ESPRESSO, Wannier90 and the koopmans package: their files, `validate` and the export."""
