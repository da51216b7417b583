"""Common models of curves, with noisy data and starts that are wrong by factors of up to 1,000.

Each model takes the module that it computes with, `numpy` or `torch`, before its own arguments.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchsecond as ts

KINDS_OF_START = (
    "default",
    "sizes of 1",
    "sizes wrong by 1,000",
    "one wrong by 1,000",
    "all wrong by 10",
    "all wrong by 1,000",
)
# The noise's standard deviation, as a share of the range of the curve.
_NOISE = 0.02
# A fit has reached the minimum if its loss is within this factor of the one found from the truth.
_LOSS_FACTOR = 1.001


class Family(NamedTuple):
    model: Callable[..., Any]
    x: np.ndarray
    lowest: list[float]
    highest: list[float]
    """The true parameters are uniform between these two."""
    sizes: list[int]
    """The places of the parameters that are in the units of y."""


def _decay(m, t, size, rate, floor):
    return size * m.exp(-rate * t) + floor


def _two_decays(m, t, fast_size, fast_rate, slow_size, slow_rate):
    return fast_size * m.exp(-fast_rate * t) + slow_size * m.exp(-slow_rate * t)


def _stretched_decay(m, t, size, lifetime, exponent):
    return size * m.exp(-((t / lifetime) ** exponent))


def _saturation(m, t, size, lifetime):
    return size * (1 - m.exp(-t / lifetime))


def _growth(m, t, size, rate):
    return size * m.exp(rate * t)


def _gaussian(m, x, height, centre, width, floor):
    return height * m.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def _two_gaussians(m, x, height, centre, width, other_height, other_centre, other_width):
    first = _gaussian(m, x, height, centre, width, 0)
    return first + _gaussian(m, x, other_height, other_centre, other_width, 0)


def _spectral_line(m, x, area, centre, width):
    return _gaussian(m, x, area / width, centre, width, 0)


def _lorentzian(m, x, height, centre, width, floor):
    return height / (1 + ((x - centre) / width) ** 2) + floor


def _logistic(m, x, top, rate, middle):
    return top / (1 + m.exp(-rate * (x - middle)))


def _gompertz(m, t, top, delay, rate):
    return top * m.exp(-delay * m.exp(-rate * t))


def _hill(m, dose, low, high, half, slope):
    return low + (high - low) / (1 + (dose / half) ** slope)


def _michaelis_menten(m, concentration, top, half):
    return top * concentration / (half + concentration)


def _power_law(m, x, size, exponent, floor):
    return size * x**exponent + floor


def _damped_wave(m, t, size, rate, frequency, phase):
    return size * m.exp(-rate * t) * m.cos(frequency * t + phase)


def _arrhenius(m, temperature, factor, energy):
    return factor * m.exp(-energy / temperature)


_X = np.linspace(0, 10, 60)
FAMILIES = {
    "decay": Family(_decay, _X, [50, 0.3, 5], [500, 1.5, 20], [0, 2]),
    "two decays": Family(_two_decays, _X, [50, 2, 20, 0.1], [100, 4, 50, 0.3], [0, 2]),
    "stretched decay": Family(_stretched_decay, _X + 0.1, [200, 1, 0.5], [900, 4, 1.5], [0]),
    "saturation": Family(_saturation, 10 * _X, [0.01, 10], [0.05, 40], [0]),
    "growth": Family(_growth, _X, [20, 0.1], [200, 0.5], [0]),
    "Gaussian": Family(_gaussian, _X, [50, 3, 0.4, 5], [100, 7, 1, 10], [0, 3]),
    "two Gaussians": Family(
        _two_gaussians,
        _X,
        [200, 2, 0.5, 100, 6, 0.7],
        [500, 3, 1, 300, 7, 1.3],
        [0, 3],
    ),
    "spectral line": Family(_spectral_line, _X - 5, [100, -1.5, 0.4], [1000, 1.5, 1.2], [0]),
    "Lorentzian": Family(_lorentzian, _X - 5, [200, -2, 0.3, 10], [900, 2, 1, 50], [0, 3]),
    "logistic": Family(_logistic, _X, [100, 0.8, 3], [1000, 2, 7], [0]),
    "Gompertz": Family(_gompertz, _X, [20, 3, 0.4], [90, 9, 1], [0]),
    "Hill": Family(_hill, np.logspace(-2, 2, 24), [5, 80, 0.3, 0.7], [15, 120, 5, 2], [0, 1]),
    "Michaelis-Menten": Family(_michaelis_menten, 10 * _X, [100, 5], [900, 30], [0]),
    "power law": Family(_power_law, _X + 1, [20, 1.3, 10], [90, 2.5, 50], [0, 2]),
    "damped wave": Family(_damped_wave, _X, [20, 0.1, 0.8, 0.2], [90, 0.4, 1.6, 1], [0]),
    "Arrhenius": Family(_arrhenius, 300 + 20 * _X, [1e3, 1500], [1e4, 3000], [0]),
}


class Sample(NamedTuple):
    """Some curves of one family, with a row for each."""

    family: Family
    y: np.ndarray
    starts: np.ndarray
    least_losses: np.ndarray

    def reached(self, params: np.ndarray) -> np.ndarray:
        return _losses(self.family, self.y, params) <= _LOSS_FACTOR * self.least_losses


def draw(family: Family, kind_of_start: str, count: int, seed: int = 0) -> Sample:
    rng = np.random.default_rng([seed, KINDS_OF_START.index(kind_of_start)])
    truth = rng.uniform(family.lowest, family.highest, (count, len(family.lowest)))
    exact = family.model(np, family.x, *truth.T[..., None])
    y = exact + _NOISE * np.ptp(exact, axis=1, keepdims=True) * rng.normal(size=exact.shape)
    least_losses = _losses(family, y, fit_by_scipy(family, y, truth))
    return Sample(family, y, _starts(family, kind_of_start, truth, rng), least_losses)


def fit_by_scipy(family: Family, y: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """With SciPy's defaults. NaN where it gives up."""
    params = np.full_like(starts, np.nan)
    model = partial(family.model, np)
    for index, start in enumerate(starts):
        try:
            with warnings.catch_warnings(action="ignore"):
                params[index] = scipy.optimize.curve_fit(model, family.x, y[index], start)[0]
        except RuntimeError:
            continue
    return params


def fit_by_curve_fit(sample: Sample) -> np.ndarray:
    model = partial(sample.family.model, torch)
    with warnings.catch_warnings(action="ignore"):
        return ts.curve_fit(model, sample.family.x, sample.y, sample.starts).numpy().params


def fit_by_optimizer(sample: Sample) -> np.ndarray:
    """With `LevenbergMarquardt`'s defaults. A start that it refuses as not finite is a failure."""
    x = torch.tensor(sample.family.x)

    def fit(y: torch.Tensor, start: np.ndarray) -> np.ndarray:
        params = torch.tensor(start, requires_grad=True)
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            ts.LevenbergMarquardt([params]).minimize(
                lambda: (sample.family.model(torch, x, *params) - y).square().sum()
            )
        return params.numpy(force=True)

    return np.array([fit(*pair) for pair in zip(torch.tensor(sample.y), sample.starts)])


def _starts(family: Family, kind: str, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if kind == "default":
        return np.ones_like(truth)
    count, size = truth.shape
    # Even the parameters that are right are only roughly so.
    decades = rng.uniform(-0.1, 0.1, truth.shape)
    if kind == "sizes wrong by 1,000":
        decades[:, family.sizes] = rng.uniform(-3, 3, (count, len(family.sizes)))
    elif kind == "one wrong by 1,000":
        decades[np.arange(count), rng.integers(size, size=count)] = rng.uniform(-3, 3, count)
    elif kind == "all wrong by 10":
        decades = rng.uniform(-1, 1, truth.shape)
    elif kind == "all wrong by 1,000":
        decades = rng.uniform(-3, 3, truth.shape)
    starts = truth * 10**decades
    if kind == "sizes of 1":
        starts[:, family.sizes] = 1
    return starts


def _losses(family: Family, y: np.ndarray, params: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.square(family.model(np, family.x, *params.T[..., None]) - y).sum(1)
