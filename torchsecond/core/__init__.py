"""The base optimizer, the one iteration loop, stopping and results."""
