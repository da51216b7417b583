"""The Levenberg-Marquardt step. Read `search.py` first, which states the method.

- `iteration.py` forms the Gauss-Newton matrix, and runs one of two searches with it.
- `search.py` is the *full search*, for an objective that stays much the same. `bounded.py` solves
  for its step, and `corrections.py` bends that along a curved valley.
- `mini_batch.py` is the step with momentum, for mini-batches. `stream.py` decides when to take it,
  and `batch_damping.py` adapts its λ, with a lower limit from `overshoot.py`.
- `scale.py` gives the damping's scale, with `unit_free.py`. `rule.py` adapts λ, and `acceptance.py`
  tests a trial.
- `settings.py` holds the options, and `state.py` what is kept between iterations.
"""
