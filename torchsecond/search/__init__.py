"""How far to go: line searches, trust regions and damping.

- `step.py`: what every search returns, and the state that is kept between iterations.
- `line_search.py`: the line search that the methods call. `paths.py` reduces the objective to a
  function φ of one number, `ray.py` judges values of φ, and `scalar.py` holds the searches on φ.
  Those choose their trials with `interpolation.py` and `brent.py`.
- `trust_region.py`: the trust-region step.
- `saddle.py`: the step along negative curvature.
- `levenberg/`: the Levenberg-Marquardt step.
"""
