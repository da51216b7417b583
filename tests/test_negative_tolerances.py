"""A negative tolerance, by which programs for torch turn its test off."""

import pytest
import torch

import torchsecond as ts

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.LevenbergMarquardt])
def test_a_negative_tolerance_counts_as_none(method):
    A, b = torch.randn(30, 3), torch.randn(30)

    def run(tolerance):
        x = torch.zeros(3, requires_grad=True)
        optimizer = method([x], tolerance_grad=tolerance)
        result = optimizer.minimize(lambda: ((A @ x).tanh() - b).square().mean())
        assert result.converged
        return x.tolist(), result.message

    assert run(-1) == run(None)


def test_negative_tolerances_are_saved_as_given():
    """Released checkpoints hold this text. Another would cancel their progress when they resume."""
    x = torch.ones(2, requires_grad=True)
    optimizer = ts.LBFGS([x], tolerance_grad=-1, tolerance_change=-1)
    optimizer.step(lambda: x.cosh().sum())
    assert optimizer.state_dict()["state"]["torchsecond"]["progress"]["settings"] == "[1.0, -1, -1]"
