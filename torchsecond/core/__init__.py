"""What all the optimizer classes share.

The base classes, each derived from the one before:

- `groups.CheckedGroups` checks the parameter groups, by the rules in `options.py`.
- `state.StatefulOptimizer` holds the state, and saves and loads it with `checkpoint.py`.
- `optimizer.Optimizer` has `step` and `minimize`, which run the loop in `loop.py`.
- `LineSearchOptimizer` and `StochasticOptimizer` each extend that for one family of methods.

`method.py` has the types that pass between the loop and a method. `stopping/` decides when the loop
ends, and `result.py` has what the user gets back.
"""
