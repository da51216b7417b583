"""Line searches on a scalar function φ(α). Nothing here touches a tensor.

Each search takes a `Ray` and a first step, and returns the accepted `Trial`, or None.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

# Enough to halve a unit step down to 1e-30. Most failures are recognised long before.
_MAX_TRIALS = 100
# A search that holds an acceptable step, or sees only rounding, polishes no longer than this.
_MAX_POLISHING_TRIALS = 10
_MAX_GROWTH = 10.0
_MAX_EXPANSIONS = 20


class Trial(NamedTuple):
    step: float
    value: float
    """Infinite where the loss or gradient is not finite."""
    slope: float
    linear: float
    """The change in φ that the gradient at the start predicts."""
    trapezoid: float
    """The change in φ that the gradients at both ends predict."""
    bent: bool = False
    """Whether the path has met a bound or kink, where the slope jumps."""
    moved: bool = True
    point: Any = None


def resolved_change(measured: float, trapezoid: float, noise: float) -> float:
    """A change in the loss: as measured, or from gradients where the measurement is rounding.

    With this, Armijo's test turns into Hager and Zhang's approximate one, φ′(α) ≤ (2c₁ − 1)·φ′(0).
    """
    drowned = measured == 0 or (abs(measured) <= noise and abs(trapezoid) <= 4 * noise)
    return trapezoid if drowned else measured


class Ray:
    """φ with its value and slope at zero, and the noise in its values.

    An `earlier` ray from the same point passes on whether the gradient was caught pointing uphill. After
    `max_trials`, any trial that is no decrease ends the search.
    """

    def __init__(
        self,
        phi: Callable[[float], Trial],
        value: float,
        slope: float,
        noise: float,
        earlier: "Ray | None" = None,
        max_trials: float = math.inf,
    ) -> None:
        self._phi = phi
        self.origin = Trial(0.0, value, slope, 0.0, 0.0)
        self.noise = noise
        self.latest_step = math.nan
        self.lowest = self.origin
        self._trials_left = max_trials
        self._contradicted: bool = earlier is not None and earlier._contradicted

    def __call__(self, step: float) -> Trial:
        self.latest_step = step
        self._trials_left -= 1
        trial = self._phi(step)
        if trial.value < self.lowest.value:
            self.lowest = trial
        rose = self.noise < trial.value - self.origin.value < math.inf
        self._contradicted |= rose and trial.trapezoid < 0
        return trial

    def change(self, trial: Trial) -> float:
        return resolved_change(trial.value - self.origin.value, trial.trapezoid, self.noise)

    def is_drowned(self, trial: Trial) -> bool:
        return abs(trial.value - self.origin.value) <= self.noise

    def is_hopeless(self, trial: Trial) -> bool:
        """Whether shorter steps are useless: nothing moves, or only a discredited slope says downhill."""
        unbent = trial.slope <= 0.9 * self.origin.slope
        is_spent = self._trials_left <= 0 and not trial.value < self.origin.value
        return (
            is_spent
            or not trial.moved
            or (self._contradicted and unbent and self.is_drowned(trial))
        )

    def decreases(self, trial: Trial, c1: float, allowance: float = 0.0) -> bool:
        """Armijo's test, against a reference `allowance` above φ(0)."""
        enough = trial.linear < 0 and self.change(trial) <= allowance + c1 * trial.linear
        return enough and not self.is_hopeless(trial)


def _cubic_minimiser(ray: Ray, a: Trial, b: Trial) -> float:
    """Of the cubic with φ's values and slopes at two steps; NaN if it has none."""
    width = b.step - a.step
    theta = a.slope + b.slope - 3 * (ray.change(b) - ray.change(a)) / width
    size = max(abs(theta), abs(a.slope), abs(b.slope)) or 1.0
    square = (theta / size) * (theta / size) - (a.slope / size) * (b.slope / size)
    if not square >= 0:
        return math.nan
    gamma = math.copysign(size * math.sqrt(square), width)
    denominator = b.slope - a.slope + 2 * gamma
    return b.step - width * ((b.slope + gamma - theta) / denominator) if denominator else math.nan


def _interpolate(ray: Ray, low: Trial, high: Trial, least: float, most: float) -> float:
    """A step between `least` and `most` of the way from the better trial to the other."""
    width = high.step - low.step
    if math.isinf(high.value):
        return low.step + width * (0.5 if low.step else 0.1)
    fraction = (_cubic_minimiser(ray, low, high) - low.step) / width
    rise, drop = ray.change(high) - ray.change(low), -low.slope * width
    if rise > 0 and drop > 0:
        # Moré and Thuente's rule: the cubic alone retreats slowly from a steep wall.
        quadratic = drop / (2 * (rise + drop))
        if not fraction < quadratic:
            fraction = quadratic if math.isnan(fraction) else (fraction + quadratic) / 2
    return low.step + width * (0.5 if math.isnan(fraction) else min(max(fraction, least), most))


def fixed_step(ray: Ray, step: float) -> Trial | None:
    """The step as given, halved only while it lands on NaN or infinity."""
    for _ in range(_MAX_TRIALS):
        if math.isfinite((trial := ray(step)).value):
            return trial if trial.moved else None
        step /= 2
    return None


def backtracking(
    ray: Ray, step: float, c1: float, shrink: float | None, allowance: float = 0
) -> Trial | None:
    """Armijo's search: by a constant factor, or by quadratic and cubic interpolation if that is None."""
    for _ in range(_MAX_TRIALS if shrink is None else math.ceil(_MAX_TRIALS / -math.log2(shrink))):
        trial = ray(step)
        if ray.decreases(trial, c1, allowance):
            return trial
        if ray.is_hopeless(trial):
            break
        step = _interpolate(ray, ray.origin, trial, 0.1, 0.5) if shrink is None else step * shrink
        if step == 0:
            break
    return None


def strong_wolfe(ray: Ray, step: float, c1: float, c2: float) -> Trial | None:
    """Bracket, then zoom (Nocedal and Wright, algorithms 3.5 and 3.6).

    Departures: a sufficient decrease alone is accepted past a bend in the path, or when trials run out.
    """
    low, high = ray.origin, None
    polishing = expansions = 0
    for _ in range(_MAX_TRIALS):
        # Only the best trial keeps its point, as each holds two vectors.
        trial, previous = ray(step), low._replace(point=None)
        if not trial.moved and high is None and expansions < _MAX_EXPANSIONS:
            step, expansions = step * _MAX_GROWTH, expansions + 1
            continue
        if ray.is_hopeless(trial):
            break
        if not ray.decreases(trial, c1) or ray.change(trial) >= ray.change(low):
            high = trial = trial._replace(point=None)
        elif trial.bent or abs(trial.slope) <= -c2 * ray.origin.slope:
            return trial
        else:
            if trial.slope * (trial.step - low.step) >= 0:
                high = previous
            low = trial
        if high is None:
            guess = _cubic_minimiser(ray, previous, low)
            step = (
                min(max(guess, 1.1 * step), _MAX_GROWTH * step)
                if guess > step
                else _MAX_GROWTH * step
            )
            expansions += 1
        else:
            step = _interpolate(ray, low, high, 0.01, 0.9)
            polishing += low.step > 0 or ray.is_drowned(trial)
            if step in (low.step, high.step):
                break
        if polishing > _MAX_POLISHING_TRIALS or expansions > _MAX_EXPANSIONS:
            break
    return low if low.step else None


def exact(ray: Ray, step: float, c1: float, tolerance: float) -> Trial | None:
    """A local minimiser of φ, to a relative `tolerance`: Brent's root finder on φ′."""
    rough = near = strong_wolfe(ray, step, c1, c2=0.5)
    if rough is None or near is None:
        return None
    far = ray.origin
    for _ in range(_MAX_EXPANSIONS):
        if not near.slope < 0:
            break
        far, near = near, ray(2 * near.step)
    if not near.slope > 0:
        return near if ray.change(near) < ray.change(rough) else rough
    best = _brent_root(ray, far, near, tolerance)
    return best if best.step and best.moved and ray.change(best) <= ray.change(rough) else rough


def _brent_root(ray: Ray, other: Trial, best: Trial, tolerance: float) -> Trial:
    """Brent (1973), chapter 4. The slopes at `best` and `other` always differ in sign."""
    last = other
    move = earlier_move = best.step - other.step
    for _ in range(_MAX_TRIALS):
        if abs(other.slope) < abs(best.slope):
            last, best, other = best, other, best
        half, slack = (other.step - best.step) / 2, tolerance * best.step / 2
        if abs(half) <= slack or abs(best.slope) <= -tolerance * ray.origin.slope:
            break
        guess = _inverse_interpolation(last, best, other) - best.step
        converging = 0 < guess / half < 1.5 and abs(guess) < abs(earlier_move) / 2
        earlier_move, move = (move, guess) if converging else (half, half)
        trial = ray(best.step + math.copysign(max(abs(move), slack), half))
        if math.isinf(trial.value):
            break
        last, best = best, trial
        if (best.slope > 0) == (other.slope > 0):
            other = last
    return best


def _inverse_interpolation(*trials: Trial) -> float:
    """The step at slope zero on the polynomial through the trials that have distinct slopes."""
    steps = {trial.slope: trial.step for trial in trials}
    return sum(
        step * math.prod(other / (other - slope) for other in steps if other != slope)
        for slope, step in steps.items()
    )
