"""The KI functional: orbital densities, screening parameters and the Hamiltonian."""
