"""Presents a closure and its parameter groups as f(x) and its gradient, on one flat vector.

Start with `objective.py`, whose `Objective` is all that the optimizers see. Its parts are:

- The vector: `parameters.py` flattens the tensors, and `penalties.py` their penalties and bounds.
- One closure call: `closure.py` makes it, `tape.py` watches it, `returned.py` checks its result,
  `errors.py` sorts its exceptions, and `randomness.py` repeats its random numbers.
  `gradient_buffers.py` clears `.grad` for it, and `inspection.py` learns the closure's traits.
- `point_maker.py` adds the penalties and the other ranks' shares to a call's loss and gradient.
- What the calls show: `point.py` holds one evaluation, `traits.py` what is known of the closure,
  and `accuracy.py` its rounding errors. `edits.py` notices a closure that changes the parameters.
- The limits on the number of calls: `limits.py`.
- The surroundings: `ranks.py` for several processes, `readings.py` for transfers from a GPU, and
  `modes.py`, `tf32.py` and `switches.py` for autocast and torch's global settings.
"""
