"""The chain of stages: defaults, cost, checkpoints, MPI, and the collected results."""
