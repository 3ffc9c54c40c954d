"""The Kohn–Sham ground state and its bands."""
