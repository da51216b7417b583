"""One file per optimizer: its options, and how it turns a point into a step.

The base classes in `core/` run the loop, and call these methods of an optimizer:

- `_advance(run, point)` makes one iteration. It returns the accepted `Step`, or None if it finds
  none. The loop may then drop the method's memory and call again with `run.restarted` set.
- `_update(operands)` takes the place of `_advance` in `SGD` and `Adagrad`.
- `_check_combination(group)` refuses options that do not go together. `_rules` gives the values
  that each option may take, and `_penalties` says which of l1, lower and upper the method honours.
- `_recording` asks for the closure's graph to be kept, for second derivatives.
- `_negative_curvature` and `_decrease_in_model` help to judge whether a point is a minimum.

Each constructor spells out all of its options, the shared ones too, so that an editor can complete
them. tests/test_signatures.py keeps the copies in agreement. Other keywords are collected in
`**unsupported`, so that the base class can refuse them with advice.

Throughout, x is the flat vector of parameters and g the gradient. A step has the move s = x₊ − x
and the change in gradient y = g₊ − g. "Nocedal and Wright" is their Numerical Optimization, 2nd
edition.
"""
