"""Files: the input's keys, structures, pseudopotentials, results and checkpoints."""
