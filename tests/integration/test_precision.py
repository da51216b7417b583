import pytest
import torch

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.problems import LeastSquares, SmallNet, flat, minimize
from torchsecond.core.checkpoint import map_tensors

every = pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str)
searching = pytest.mark.parametrize("method", DEFAULTS, ids=str)


@every
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_sixteen_bits_get_wide_state_and_a_stall_that_says_so(method, dtype):
    problem, dtypes = LeastSquares(torch.float32), set()
    w = torch.zeros(4, dtype=dtype, requires_grad=True)
    optimizer = method([w])
    result = optimizer.minimize(lambda: problem(w.float()))
    assert (w - problem.solution).abs().max() < 4 * torch.finfo(dtype).eps
    assert result.status is ts.Status.STALLED, result.message
    assert str(dtype).removeprefix("torch.") in result.message and "float64" in result.message
    optimizer.load_state_dict(optimizer.state_dict())
    map_tensors(dict(optimizer.state), lambda tensor: dtypes.add(tensor.dtype))
    assert dtypes == {torch.float32}


@every
def test_a_net_wholly_in_bfloat16(method):
    net = SmallNet(torch.bfloat16)
    result = minimize(method, net.params, net, max_iter=12)
    assert result.loss < 0.7 * result.history[0].loss and flat(net.params).dtype == torch.bfloat16


@every
def test_mixed_dtypes(method):
    problem = LeastSquares()
    parts = [
        torch.zeros(2, dtype=dtype, requires_grad=True) for dtype in (torch.float32, torch.float64)
    ]
    result = minimize(method, parts, lambda: problem(torch.cat(parts)))
    assert result.converged, result.message
    assert (torch.cat(parts) - problem.solution).abs().max() < 2e-5


@every
@pytest.mark.parametrize("around_step", [False, True])
def test_autocast(method, around_step):
    net = SmallNet(torch.float32)
    with torch.autocast("cpu", enabled=around_step):
        result = minimize(
            method, net.params, net if around_step else torch.autocast("cpu")(net), max_iter=12
        )
    assert result.loss < 0.7 * result.history[0].loss
    assert result.loss == pytest.approx(net().item(), rel=0.05)


@searching
def test_a_grad_scaler_is_refused_with_the_remedy(method):
    problem, scaler = LeastSquares(torch.float32), torch.amp.GradScaler("cpu")
    optimizer = method([problem.w])

    def closure():
        scaler.scale(loss := problem()).backward()
        return loss

    with pytest.raises(ValueError, match=r"GradScaler.*bfloat16"):
        optimizer.step(closure)
    with pytest.raises(TypeError, match=r"GradScaler.*bfloat16"):
        scaler.step(optimizer)
    assert not problem.w.any()


@pytest.mark.parametrize("method", STOCHASTIC, ids=str)
def test_a_grad_scaler_works_with_the_stochastic_methods(method):
    scaled, plain, scaler = (
        LeastSquares(torch.float32),
        LeastSquares(torch.float32),
        torch.amp.GradScaler("cpu"),
    )
    scaler.scale(scaled()).backward()
    scaler.step(method([scaled.w]))
    method([plain.w]).step(plain)
    assert scaled.w.all() and torch.equal(scaled.w, plain.w)
