"""Files: input, pseudopotentials, results, checkpoints and other programs' formats."""
