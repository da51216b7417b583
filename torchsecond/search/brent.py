"""Brent's root finder, applied to the slope φ′ of a line search.

It holds two trials whose slopes differ in sign, so that a root lies between them. Each iteration
estimates the root by inverse interpolation through the last three trials, and bisects instead if
those estimates are not converging fast. See Brent (1973), Algorithms for Minimization without
Derivatives, chapter 4.
"""

import math

from torchsecond.search.ray import Ray, Trial

# Only a guard against an endless loop: bisection alone gains all of float64's digits in 53 trials.
_MAX_TRIALS = 100
# Brent's bound: an interpolated move crosses at most 3/4 of the bracket, or 1.5 bisections.
_MAX_MOVE_TO_BISECTION_RATIO = 1.5


def root_of_slope(ray: Ray, first: Trial, second: Trial, tolerance: float) -> Trial:
    """The trial at which φ′ is nearest to zero, between two whose slopes differ in sign.

    Args:
        tolerance: stop once the bracket is narrower than this share of the step, or the slope is
            less than this share of φ′(0).
    """
    best = second
    opposite = first  # Its slope always has the other sign than `best`'s.
    previous = first  # What `best` was before the latest trial.
    last_move = best.step - opposite.step
    move_before_last = last_move

    for _ in range(_MAX_TRIALS):
        if abs(opposite.slope) < abs(best.slope):
            previous = best
            best, opposite = opposite, best

        bisection = (opposite.step - best.step) / 2
        least_move = tolerance * best.step / 2
        if abs(bisection) <= least_move or abs(best.slope) <= -tolerance * ray.origin.slope:
            break

        interpolation = _inverse_interpolation(previous, best, opposite) - best.step
        stays_inside = 0 < interpolation / bisection < _MAX_MOVE_TO_BISECTION_RATIO
        if stays_inside and abs(interpolation) < abs(move_before_last) / 2:
            move_before_last = last_move
            last_move = interpolation
        else:
            move_before_last = bisection
            last_move = bisection

        trial = ray(best.step + math.copysign(max(abs(last_move), least_move), bisection))
        if math.isinf(trial.value):
            break
        previous = best
        best = trial
        if (best.slope > 0) == (opposite.slope > 0):
            opposite = previous
    return best


def _inverse_interpolation(*trials: Trial) -> float:
    """Fit the step as a polynomial in the slope, in Lagrange's form, and evaluate it at slope zero.

    Trials with equal slopes count once, so that this is the secant method if only two differ.
    """
    step_at_slope = {trial.slope: trial.step for trial in trials}
    terms = []
    for slope, step in step_at_slope.items():
        weight = math.prod(other / (other - slope) for other in step_at_slope if other != slope)
        terms.append(step * weight)
    return sum(terms)
