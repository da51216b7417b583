"""Linear algebra that knows nothing of optimizers."""
