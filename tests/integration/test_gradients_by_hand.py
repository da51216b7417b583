"""Closures written for torch.optim.LBFGS that fill `.grad` themselves."""

import pytest
import torch

import torchsecond as ts
from tests.problems import LeastSquares, assert_near_solution, flat

both = pytest.mark.parametrize("kind", [torch.optim.LBFGS, ts.LBFGS], ids=["torch", "ours"])
pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsecond")


def gradient_of(problem, w):
    return 2 * problem.A.T @ (problem.A @ w.detach() - problem.b) / len(problem.b)


WRITERS = {
    "assigned": lambda w, gradient: setattr(w, "grad", gradient),
    "copied": lambda w, gradient: w.grad.copy_(gradient),
    "sliced": lambda w, gradient: w.grad.__setitem__(slice(None), gradient),
    "through data": lambda w, gradient: setattr(w.grad, "data", gradient),
}


@both
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("requires_grad", [False, True])
def test_a_gradient_written_by_hand(kind, write, requires_grad):
    problem, w = LeastSquares(), torch.zeros(4, dtype=torch.float64, requires_grad=requires_grad)
    w.grad = torch.zeros_like(w)

    def closure():
        write(w, gradient_of(problem, w))
        return problem(w.detach()).numpy()

    kind([w]).step(closure)
    assert_near_solution(problem, w)


@both
@pytest.mark.parametrize("requires_grad", [False, True])
def test_a_gradient_written_into_a_buffer_of_which_each_grad_is_a_view(kind, requires_grad):
    problem = LeastSquares()
    buffer = torch.zeros(4, dtype=torch.float64)
    halves = [buffer.new_zeros(2, requires_grad=requires_grad) for _ in range(2)]
    for half, view in zip(halves, buffer.split(2)):
        half.grad = view

    def closure():
        w = torch.cat(halves).detach()
        buffer.copy_(gradient_of(problem, w))
        return problem(w)

    optimizer = kind(halves, max_iter=5)
    for _ in range(12):
        optimizer.step(closure)
    assert_near_solution(problem, torch.cat(halves))
    assert halves[0].grad.data_ptr() == buffer.data_ptr()


@both
def test_a_closure_that_zeroes_a_gradient_without_asking_if_there_is_one(kind):
    problem = LeastSquares()
    problem().backward()

    def closure():
        problem.w.grad.data.zero_()
        loss = problem()
        loss.backward()
        return loss

    optimizer = kind([problem.w])
    optimizer.step(closure)
    assert_near_solution(problem)
    if kind is ts.LBFGS:
        optimizer.minimize(lambda: problem.w.square().sum())
        assert problem.w.abs().max() < 1e-9


def test_a_closures_own_error_about_none_still_reaches_the_user():
    problem = LeastSquares()
    with pytest.raises(AttributeError, match=r"NoneType.*weight"):
        ts.LBFGS([problem.w]).step(lambda: problem() + None.weight)


def test_a_gradient_by_hand_beside_one_from_autograd_and_a_frozen_parameter():
    ends = []
    for is_resumed in (False, True):
        problem, by_hand, frozen = LeastSquares(), torch.zeros(2).double(), torch.ones(2).double()
        automatic = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        frozen.grad = torch.ones_like(frozen)

        def closure(problem=problem, by_hand=by_hand, automatic=automatic):
            w = torch.cat([automatic, by_hand])
            loss = problem(w)
            loss.backward()
            by_hand.grad = gradient_of(problem, w)[2:]
            return loss

        optimizer = ts.LBFGS([automatic, by_hand, frozen], max_iter=3)
        optimizer.step(closure)
        if is_resumed:
            saved, optimizer = optimizer.state_dict(), ts.LBFGS([automatic, by_hand, frozen])
            optimizer.load_state_dict(saved)
        optimizer.step(closure)
        ends.append(flat([automatic, by_hand]))
        assert optimizer.minimize(closure).converged and frozen.tolist() == [1, 1]
        assert_near_solution(problem, flat([automatic, by_hand]))
    assert torch.equal(*ends)
    with pytest.raises(ValueError, match=r"writes \.grad"):
        ts.LevenbergMarquardt([automatic, by_hand]).step(closure)


def test_a_gradient_by_hand_that_starts_at_zero():
    a, b = torch.zeros(1, requires_grad=True), torch.ones(1)

    def closure():
        loss = ((a * b - 6) ** 2 + (a - 2) ** 2).sum()
        loss.backward()
        b.grad = (2 * (a * b - 6) * a).detach()
        return loss

    ts.LBFGS([a, b]).minimize(closure)
    assert [a.item(), b.item()] == pytest.approx([2, 3], rel=1e-4)


def test_a_forgotten_requires_grad_is_named():
    w = torch.zeros(2)
    with pytest.raises(ValueError, match=r"requires_grad_\(\)"):
        ts.LBFGS([w]).step(lambda: (w - 1).square().sum())
