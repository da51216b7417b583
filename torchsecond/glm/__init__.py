"""Generalised linear models, fitted by the optimizers of this package."""
