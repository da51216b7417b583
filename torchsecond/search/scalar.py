"""The line searches, on a scalar function φ(α) with φ′(0) < 0. Nothing here touches a tensor.

They look for a step α that meets one or both of the strong Wolfe conditions, for 0 < c₁ < c₂ < 1:

    sufficient decrease (Armijo):  φ(α) ≤ φ(0) + c₁·α·φ′(0)
    curvature:                     |φ′(α)| ≤ c₂·|φ′(0)|

Each search takes a `Ray` and the first step to try. It returns the accepted `Trial`, or None if it
finds none. See Nocedal and Wright, Numerical Optimization, chapter 3.
"""

import math

from torchsecond.search.brent import root_of_slope
from torchsecond.search.interpolation import cubic_minimiser, step_between
from torchsecond.search.ray import Ray, Trial

# Enough to halve a unit step down to 1e-30. Most failures are recognised long before.
_MAX_TRIALS = 100
# A *refinement* is a trial that narrows the Wolfe search's bracket when there is already a
# sufficient decrease, or whose value is within rounding of φ(0). Such trials gain little, so the
# search gives up on the curvature condition after this many.
_MAX_REFINEMENTS = 10
# While φ still falls steeply, each step is between these multiples of the last. The lower bound
# ensures progress. The upper one keeps a cubic that is almost straight from leaping far away.
_MIN_EXPANSION = 1.1
_MAX_EXPANSION = 10.0
# The most times that a search lengthens its step. It ends a search on a loss without a minimum.
_MAX_EXPANSIONS = 20

# An interpolated step lies between these shares of the one that failed. The upper bound shortens
# the step at least as fast as halving. The lower one keeps one huge loss from making it tiny.
_BACKTRACKING_FRACTIONS = (0.1, 0.5)
# The same for the way from the better end of a bracket to the other. These may be wider, as a step
# that proves too short is lengthened again.
_ZOOM_FRACTIONS = (0.01, 0.9)

# The exact search starts from a Wolfe step with this c₂. That need only be near a minimum, as
# Brent's method gains the remaining digits faster.
_C2_BEFORE_EXACT_SEARCH = 0.5


def fixed_step(ray: Ray, step: float) -> Trial | None:
    """The step as given, halved only while it lands on NaN or infinity."""
    for _ in range(_MAX_TRIALS):
        trial = ray(step)
        if math.isfinite(trial.value):
            return trial if trial.has_moved else None
        step /= 2
    return None


def backtracking(
    ray: Ray, step: float, c1: float, shrink: float | None, allowance: float = 0
) -> Trial | None:
    """Shorten the step until it gives a sufficient decrease.

    Args:
        shrink: the factor on each step that fails. None interpolates instead.
        allowance: measure the decrease from this far above φ(0), as a nonmonotone search does.
    """
    max_trials = _MAX_TRIALS
    if shrink is not None:
        # Enough trials to shorten the step as far as `_MAX_TRIALS` halvings would.
        max_trials = math.ceil(_MAX_TRIALS / -math.log2(shrink))

    for _ in range(max_trials):
        trial = ray(step)
        if ray.meets_armijo(trial, c1, allowance):
            return trial
        if ray.should_give_up(trial):
            break
        if shrink is None:
            step = step_between(ray, ray.origin, trial, _BACKTRACKING_FRACTIONS)
        else:
            step *= shrink
        if step == 0:
            break
    return None


def strong_wolfe(ray: Ray, step: float, c1: float, c2: float) -> Trial | None:
    """Find a step that meets both conditions (Nocedal and Wright, algorithms 3.5 and 3.6).

    `low` is the lowest trial that has a sufficient decrease, or else the origin. The step is
    lengthened until there is a trial `high` such that a minimum of φ lies between the two. That
    bracket is then narrowed by interpolation, which the book calls zooming.

    Unlike in the book, a sufficient decrease alone is accepted past a bend in the path, where the
    slope may never be small, and when the trials run out.
    """
    low = ray.origin
    high: Trial | None = None
    expansions = 0
    refinements = 0

    for _ in range(_MAX_TRIALS):
        trial = ray(step)
        if not trial.has_moved and high is None and expansions < _MAX_EXPANSIONS:
            # The step is too short to change any parameter, and no longer one has failed yet.
            step *= _MAX_EXPANSION
            expansions += 1
            continue
        if ray.should_give_up(trial):
            break

        # Only `low` can still be returned. The others drop their points, which hold two vectors.
        previous_low = low._replace(point=None)
        if not ray.meets_armijo(trial, c1) or ray.change(trial) >= ray.change(low):
            trial = trial._replace(point=None)
            high = trial
        elif trial.has_bent or abs(trial.slope) <= -c2 * ray.origin.slope:
            return trial
        else:
            has_passed_minimum = trial.slope * (trial.step - low.step) >= 0
            if has_passed_minimum:
                high = previous_low
            low = trial

        if high is None:
            step = _longer_step(step, estimate=cubic_minimiser(ray, previous_low, low))
            expansions += 1
        else:
            step = step_between(ray, low, high, _ZOOM_FRACTIONS)
            if step in (low.step, high.step):  # The bracket has shrunk to rounding.
                break
            if low.step > 0 or ray.is_within_noise(trial):
                refinements += 1
        if refinements > _MAX_REFINEMENTS or expansions > _MAX_EXPANSIONS:
            break

    return None if low.step == 0 else low


def _longer_step(step: float, estimate: float) -> float:
    """The step to follow one that was too short, given an estimate of the best that may be NaN."""
    longest = _MAX_EXPANSION * step
    if estimate > step:
        return min(max(estimate, _MIN_EXPANSION * step), longest)
    return longest


def exact(ray: Ray, step: float, c1: float, tolerance: float) -> Trial | None:
    """Find a local minimiser of φ, to a relative `tolerance`.

    From a Wolfe step, double the step until the slope is positive, and find the root of φ′ in the
    last interval. The Wolfe step is returned if that ends on a higher value.
    """
    wolfe = strong_wolfe(ray, step, c1, _C2_BEFORE_EXACT_SEARCH)
    if wolfe is None:
        return None

    shorter = ray.origin
    longer = wolfe
    for _ in range(_MAX_EXPANSIONS):
        if not longer.slope < 0:
            break
        shorter = longer
        longer = ray(2 * longer.step)

    if not longer.slope > 0:  # There is no change of sign to close in on.
        return longer if ray.change(longer) < ray.change(wolfe) else wolfe

    root = root_of_slope(ray, shorter, longer, tolerance)
    if root.step != 0 and root.has_moved and ray.change(root) <= ray.change(wolfe):
        return root
    return wolfe
