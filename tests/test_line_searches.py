import math
import random

import pytest
import torch
from scipy.optimize import brentq

import torchsecond as ts
from tests.problems import LeastSquares, minimize
from torchsecond.search import scalar


def ray_of(value, slope, noise=0.0):
    steps = []

    def phi(step):
        steps.append(step)
        return scalar.Trial(
            step, value(step), slope(step), step * slope(0), step * (slope(0) + slope(step)) / 2
        )

    return scalar.Ray(phi, value(0), slope(0), noise), steps


@pytest.mark.parametrize("seed", range(20))
def test_each_search_meets_its_conditions_from_any_first_step(seed):
    draw = random.Random(seed)
    bend, power, first = 10 ** draw.uniform(-4, 4), draw.uniform(1.5, 6), 10 ** draw.uniform(-6, 6)

    def value(step):
        return bend * step**power - math.log1p(step)

    def slope(step):
        return bend * power * step ** (power - 1) - 1 / (1 + step)

    for c2 in (0.1, 0.9):
        trial = scalar.strong_wolfe(ray_of(value, slope)[0], first, 1e-4, c2)
        assert value(trial.step) <= -1e-4 * trial.step and abs(slope(trial.step)) <= c2
    for shrink in (None, 0.5):
        trial = scalar.backtracking(ray_of(value, slope)[0], first, 0.1, shrink)
        assert value(trial.step) <= -0.1 * trial.step
    trial = scalar.exact(ray_of(value, slope)[0], first, 1e-4, 1e-10)
    assert trial.step == pytest.approx(brentq(slope, 0, 1e6, xtol=1e-20), rel=1e-8)


def test_backtracking_shrinks_by_its_factor_or_interpolates():
    ray, steps = ray_of(lambda a: (a - 1) ** 2, lambda a: 2 * (a - 1))
    scalar.backtracking(ray, 16, 1e-4, 0.25)
    assert steps == [16, 4, 1]
    ray, steps = ray_of(lambda a: a**3 / 3 - a, lambda a: a * a - 1)
    scalar.backtracking(ray, 3, 1e-4, None)
    assert steps == pytest.approx(
        [3, 0.75]
    )  # Midway between the cubic's 1 and the quadratic's 0.5.


def test_wolfe_trusts_slopes_once_values_are_rounding():
    ray, _ = ray_of(lambda a: 1.0 + 2e-16 * (a > 0), lambda a: 1e-20 * (a - 2), noise=1e-15)
    assert scalar.strong_wolfe(ray, 10, 1e-4, 0.1).step == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    "search", ["armijo", "armijo_interpolation", "nonmonotone", "strong_wolfe", "exact"]
)
@pytest.mark.parametrize(
    "method", [ts.GradientDescent, ts.NonlinearCG, ts.LBFGS, ts.BFGS, ts.Newton]
)
def test_any_search_serves_any_method(method, search):
    problem = LeastSquares()
    assert minimize(method, [problem.w], problem, line_search_fn=search).converged
    problem.assert_solved()


@pytest.mark.parametrize(
    ("rule", "second"), [("last", 1 / 80), ("reset", 1.0), ("interpolate", 2.02 * 76 / 72**2)]
)
def test_first_trial_steps(rule, second):
    x, seen = torch.tensor([10.0], dtype=torch.float64, requires_grad=True), []

    def loss():
        seen.append(x.item())
        return 4 * x.square().sum()

    minimize(ts.GradientDescent, [x], loss, max_iter=2, initial_step=rule)
    assert seen[:3] == pytest.approx([10, 9, 9 - 72 * second])


def test_an_option_of_another_search_is_refused():
    with pytest.raises(ValueError, match="c2 has no effect"):
        ts.GradientDescent([torch.ones(1, requires_grad=True)], c2=0.5)
