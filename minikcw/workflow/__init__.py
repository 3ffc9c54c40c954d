"""Running the stages in order: defaults, cost, checkpoints, MPI, and the collected results."""
