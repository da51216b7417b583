"""Options that are edited between steps, too small to be of use, or lost from a checkpoint."""

import warnings

import pytest
import torch

import torchsecond as ts
from tests.capabilities import DEFAULTS, EVERY, STOCHASTIC
from tests.problems import LeastSquares, SmallNet, minimize

SEARCH_EDITS = [
    {"line_search_fn": "armijo", "shrink": 0.3},
    {"line_search_fn": "nonmonotone"},
    {"line_search_fn": "strong_wolfe", "c1": 0.01, "c2": 0.5},
]
COMMON_EDITS = [
    {"lr": 0.09},
    {"max_iter": 5},
    {"max_eval": 30},
    {"tolerance_grad": 1e-9},
    {"tolerance_change": 1e-30},
    {"weight_decay": 1e-12},
]
OWN_EDITS = {
    "GradientDescent": [{"momentum": 0.3, "line_search_fn": None, "lr": 0.1}],
    "Nesterov": [
        {"schedule": "simple", "restart": False},
        {"schedule": "strongly_convex", "strong_convexity": 0.5},
    ],
    "BarzilaiBorwein": [{"variant": "long"}],
    "NonlinearCG": [{"variant": "dai_yuan"}],
    "LBFGS": [{"history_size": 1}, {"history_size": 200}, {"damping": True}],
    "BFGS": [{"scaling": "ssbroyden"}, {"memory_limit": 2**20}],
    "SR1": [{"memory_limit": 2**20}],
    "DiagonalNewton": [{"diagonal": "estimate"}],
    "Newton": [{"trust_region": True}, {"damping": 0.1}, {"memory_limit": 2**20}],
    "HessianFree": [
        {"curvature": "gauss_newton"},
        {"trust_region": True},
        {"preconditioner": "diagonal"},
        {"preconditioner": "lbfgs", "max_cg_iter": 2},
    ],
    "GaussNewton": [{"memory_limit": 0}],
    "LevenbergMarquardt": [
        {"damping": "identity"},
        {"damping": "diagonal"},
        {"geodesic": True},
        {"memory_limit": 0},
        {"momentum": 0.5, "average": True},
    ],
    "FisherScoring": [{"newton_after": 1}, {"memory_limit": 0}],
    "CoordinateDescent": [{"order": "random", "seed": 3}, {"block_size": 3}, {"lipschitz": 4.0}],
    "SGD": [
        {"momentum": 0.0},
        {"dampening": 0.2, "average": True, "radius": 99.0},
        {"nesterov": True, "foreach": True},
        {"lr_decay": "inverse_sqrt", "lr": 0.5},
        {"lazy": True, "check_finite": False},
        {"fused": True},
    ],
    "Adagrad": [
        {"lr_decay": 1e-4, "eps": 1e-8},
        {"foreach": True, "check_finite": False},
        {"fused": True},
    ],
}
# A change of sign is another problem, and the last two can have no effect once the state exists.
NOT_EDITED = {"maximize", "differentiable", "initial_accumulator_value"}


def edits_for(method):
    defaults = method([torch.zeros(1, requires_grad=True)]).defaults
    edits = COMMON_EDITS + OWN_EDITS[method.make.func.__name__]
    if "line_search_fn" in defaults:
        edits += SEARCH_EDITS
        edits += [{"initial_step": "last"}] * (method.make.func is not ts.BarzilaiBorwein)
    return edits + [{"lower": -9.0, "upper": 9.0}] * method.bounds + [{"l1": 1e-12}] * method.l1


@pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str)
def test_every_option_has_an_edit(method):
    options = method([torch.zeros(1, requires_grad=True)]).defaults.keys()
    refused = {"l1"} if not method.l1 else set()
    refused |= {"lower", "upper"} if not method.bounds else set()
    refused |= {"initial_step"} if method.make.func is ts.BarzilaiBorwein else set()
    assert options - NOT_EDITED - refused == {name for edit in edits_for(method) for name in edit}


@pytest.mark.parametrize(
    ("method", "edit"),
    [(method, edit) for method in DEFAULTS + STOCHASTIC for edit in edits_for(method)],
    ids=str,
)
def test_an_option_may_be_edited_and_edited_back(method, edit):
    problem = LeastSquares()
    optimizer = method([problem.w], max_iter=1)
    group = optimizer.param_groups[0]
    first = {name: group[name] for name in edit}
    for options in (first, edit, first, edit):
        group.update(options)
        optimizer.step(problem)
    optimizer.minimize(
        problem, max_iter=400, max_eval=4000, callback=lambda record: record.grad_norm < 1e-5
    )
    torch.testing.assert_close(problem.w.detach(), problem.solution, rtol=0, atol=1e-3)


def test_a_damping_in_other_units_is_not_carried_over():
    problem = LeastSquares()
    optimizer = ts.LevenbergMarquardt([problem.w], damping="identity")
    optimizer.step(lambda: 1e30 * problem())
    optimizer.param_groups[0]["damping"] = "diagonal"
    assert optimizer.minimize(lambda: 1e30 * problem(), max_iter=12).converged


@pytest.mark.parametrize("edit", [{"line_search_fn": "strong_wolfe"}, {"lr": 0.1}], ids=str)
def test_the_remedy_that_a_status_names_takes_effect(edit):
    problem = LeastSquares()
    optimizer = ts.GradientDescent([problem.w], lr=3.0, line_search_fn=None)
    assert optimizer.minimize(problem).status is ts.Status.DIVERGED
    optimizer.param_groups[0].update(edit)
    assert optimizer.minimize(problem).converged


def test_a_bound_that_is_added_after_a_failed_search_takes_effect():
    x = torch.tensor([1.0, 5.0], dtype=torch.float64, requires_grad=True)
    optimizer = ts.LBFGS([x])

    def loss():
        return torch.where(x[0] < 1, torch.nan, x.square().sum())

    assert optimizer.minimize(loss).status is ts.Status.SEARCH_FAILED
    optimizer.param_groups[0]["lower"] = torch.tensor([1.0, -9.0])
    assert optimizer.minimize(loss).converged and x.tolist() == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("method", EVERY, ids=str)
@pytest.mark.parametrize("max_eval", [2, 3])
@pytest.mark.filterwarnings("error::UserWarning:torchsecond")
def test_two_evaluations_a_step_are_enough_to_move(method, max_eval):
    net = SmallNet()
    optimizer = method(net.params, max_eval=max_eval, max_iter=5)
    losses = [optimizer.step(net).item() for _ in range(30)]
    assert losses[-1] != losses[15] and losses[-1] < losses[0]


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_one_evaluation_a_step_is_named_once_and_can_be_raised(method):
    problem = LeastSquares()
    optimizer = method([problem.w], max_eval=1, max_iter=5)
    with pytest.warns(UserWarning, match="Raise max_eval") as caught:
        for _ in range(4):
            optimizer.step(problem)
    assert len(caught) == 1 and optimizer.result.status is ts.Status.STALLED and not problem.w.any()
    optimizer.param_groups[0]["max_eval"] = None
    assert optimizer.minimize(problem).converged


@pytest.mark.filterwarnings("ignore:Second derivatives from autograd")
def test_a_budget_too_small_for_a_hessian_by_differences_is_named():
    x = torch.ones(9, requires_grad=True)

    def closure():
        x.grad = x.detach().sinh()
        return x.detach().cosh().sum()

    optimizer = ts.Newton([x], max_eval=6)
    with pytest.warns(UserWarning, match="10 calls in a row have spent max_eval=6"):
        for _ in range(10):
            optimizer.step(closure)


def test_a_verdict_that_had_no_room_is_given_once_there_is():
    problem = LeastSquares()
    optimizer = ts.LBFGS([problem.w], max_eval=2)

    def closure():
        problem.w.grad = torch.autograd.grad(problem(), problem.w)[0]
        return problem().item()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(60):
            optimizer.step(closure)
    assert "Raise max_eval" in optimizer.result.message
    assert optimizer.minimize(closure, max_eval=100).converged


@pytest.mark.parametrize(
    ("method", "name", "function"),
    [
        (ts.HessianFree, "preconditioner", lambda vector: vector),
        (ts.NonlinearCG, "preconditioner", lambda vector: vector),
        (ts.DiagonalNewton, "diagonal", lambda: torch.ones(4)),
        (ts.DiagonalNewton, "diagonal", torch.ones(4)),
    ],
)
def test_a_checkpoint_without_its_function_names_it(method, name, function):
    problem = LeastSquares()
    optimizer, bare = method([problem.w], **{name: function}), method([problem.w])
    optimizer.step(problem)
    with pytest.warns(UserWarning, match=f"saved with a {name} of your own"):
        bare.load_state_dict(optimizer.state_dict())
    if method is not ts.NonlinearCG:
        with pytest.raises(ValueError, match=f"Pass your {name} to the constructor"):
            bare.step(problem)
    with pytest.warns(UserWarning, match=f"saved without the {name}"):
        optimizer.load_state_dict(method([problem.w]).state_dict())


@pytest.mark.parametrize(
    ("shapes", "lower", "expected"),
    [
        ([(3,), (1,)], [0.0, -5.0], [0, 0, 0, -5]),
        ([(), ()], (0, -5), [0, -5]),
        ([(2,), (3,)], [[0, -1], -2], [0, -1, -2, -2, -2]),
        ([(2,), (2,)], [[0, -1], [-2, -3]], [0, -1, -2, -3]),
        ([(2,)], [0.0, -5.0], [0, -5]),
        ([(3,), (3,)], [0, -1, -2], [0, -1, -2, 0, -1, -2]),
        ([(2,), (2,)], [-1, -1], [-1, -1, -1, -1]),
        ([(2,), (2,)], torch.tensor([0, -5]), [0, -5, 0, -5]),
        ([(2,), (2,)], [torch.tensor(0), torch.tensor(-5)], [0, 0, -5, -5]),
    ],
    ids=str,
)
def test_a_list_of_bounds_with_one_meaning(shapes, lower, expected):
    params = [torch.ones(shape, requires_grad=True) for shape in shapes]
    minimize(ts.LBFGS, params, lambda: sum((p + 9).square().sum() for p in params), lower=lower)
    assert [value for p in params for value in p.flatten().tolist()] == expected


@pytest.mark.parametrize("name", ["lower", "upper", "l1", "weight_decay"])
def test_a_list_with_two_meanings_is_refused(name):
    with pytest.raises(ValueError, match="list of tensors; for the second, one tensor"):
        ts.LBFGS([torch.ones(2, requires_grad=True) for _ in range(2)], **{name: [1.0, 2.0]})
