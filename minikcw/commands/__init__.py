"""What a user asks for: reading any input, and one module for each command."""
