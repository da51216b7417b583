"""Minimises a model's loss. `stages.py` plans a fit, and `newton.py` holds its one loop."""
