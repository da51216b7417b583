"""The Jacobian of other people's models, against autograd's own."""

import random
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchsecond as ts
from benchmarks.problems.architectures import ARCHITECTURES, Custom, bundle, pose_graph, stack
from tests.problems import flat, gauss_newton_matrix, minimize

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::UserWarning:torchsecond"),
]


def by_rows(params, residuals):
    r = residuals().flatten()
    return torch.stack(
        [
            flat(torch.autograd.grad(entry, params, retain_graph=True, materialize_grads=True))
            for entry in r
        ]
    )


def stored(params, residuals):
    matrix = gauss_newton_matrix(params, lambda: residuals().square().sum() / 2)
    return torch.cat([*matrix.model.jacobian.blocks()]), matrix.path


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_each_architecture_is_exact_and_on_the_fast_path(name, dtype):
    torch.set_default_dtype(dtype)
    model, residuals = ARCHITECTURES[name](6, 50)
    params = list(model.parameters())
    (J, path), expected = stored(params, residuals), by_rows(params, residuals)
    assert path == "layers"
    gram = expected.T @ expected  # The rows may come in another order.
    assert (J.T @ J - gram).abs().max() <= 1000 * torch.finfo(dtype).eps * gram.abs().max()


PARTS = [
    lambda: nn.Linear(4, 4),
    lambda: nn.Sequential(nn.Linear(4, 4), nn.ReLU()),
    lambda: nn.LayerNorm(4),
    lambda: nn.GroupNorm(1, 3),
    lambda: nn.PReLU(),
    lambda: nn.Conv1d(3, 3, 3, padding=1),
    lambda: parametrizations.weight_norm(nn.Linear(4, 4)),
    lambda: Custom(lambda m, x: torch.lerp(x, x.sin(), m.a), a=torch.rand(3, 1)),
    lambda: Custom(
        lambda m, x: x + m.table(torch.arange(x.numel() // 4).view(-1, 3) % 5),
        table=nn.Embedding(5, 4),
    ),
    lambda: Custom(lambda m, x: torch.einsum("nti,toi->nto", x, m.w), w=torch.randn(3, 4, 4)),
    lambda: Custom(lambda m, x: (x @ m.w).tanh() @ m.w.T, w=torch.randn(4, 2)),
    lambda: Custom(lambda m, x: x @ (m.a @ m.b), a=torch.randn(4, 2), b=torch.randn(2, 4)),
    lambda: Custom(lambda m, x: m.cell(x)[0], cell=nn.GRU(4, 4, batch_first=True)),
    lambda: Custom(
        lambda m, x: m.heads(x, x, x)[0], heads=nn.MultiheadAttention(4, 2, batch_first=True)
    ),
    lambda: Custom(lambda m, x: x - x.mean(0) * m.a, a=torch.rand(4)),  # Mixes the samples.
]
ARRANGEMENTS = [
    lambda z: z.sum((1, 2)),
    lambda z: z[:, -1, :2],
    lambda z: z[2:, 0].T,
    lambda z: z.flip(0)[:, :, 0],
    lambda z: z[torch.arange(z.numel()).view(z.shape) % 5 == 0],
    lambda z: torch.cat([z[:10, 0, 0] - z[10:20, 0, 0], z[20:, 1, :2].flatten()]),
    lambda z: z[torch.arange(40) * 7 % 30, 1, 1],
]


@pytest.mark.parametrize("seed", range(40))
def test_random_models_against_jacrev(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    model = nn.Sequential(*(draw.choice(PARTS)() for _ in range(3)))
    x, arrange, named = (
        torch.randn(30, 3, 4),
        draw.choice(ARRANGEMENTS),
        dict(model.named_parameters()),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No rule gives|There is a performance")
        J, _ = stored(list(named.values()), lambda: arrange(model(x)) - 1)
        parts = torch.func.jacrev(
            lambda p: arrange(torch.func.functional_call(model, p, x)).flatten()
        )(named)
    torch.testing.assert_close(
        J, torch.cat([part.reshape(len(J), -1) for part in parts.values()], 1).detach()
    )


@pytest.mark.parametrize("build", [lambda: pose_graph(120), lambda: bundle(90)])
def test_indexed_parameters_give_sparse_rows_and_an_exact_step(build):
    model, residuals = build()
    params = list(model.parameters())
    (J, path), expected, first = stored(params, residuals), by_rows(params, residuals), flat(params)
    assert path == "sparse"
    torch.testing.assert_close(J.T @ J, expected.T @ expected)
    pull = expected.T @ residuals().detach().flatten() + first / 2
    minimize(
        ts.GaussNewton,
        params,
        lambda: residuals().square().sum() / 2,
        1,
        line_search_fn=None,
        weight_decay=0.5,
    )
    torch.testing.assert_close(
        flat(params), first - torch.linalg.solve(J.T @ J + torch.eye(len(first)) / 2, pull)
    )


def test_a_loop_over_samples_and_a_shuffle_of_entries_keep_the_fast_path():
    model, x, order = stack(8, outputs=3), torch.randn(40, 2), torch.randperm(120)
    expected = by_rows(params := list(model.parameters()), lambda: model(x))
    for residuals in (
        lambda: torch.stack([model(row) for row in x]),
        lambda: model(x).flatten()[order],
    ):
        J, path = stored(params, residuals)
        assert path == "layers"
        torch.testing.assert_close(J, expected)


def test_each_batch_may_arrange_its_rows_anew():
    model, x = stack(4), torch.randn(60, 2)
    twin = stack(4)
    twin.load_state_dict(model.state_dict())
    optimizer = ts.GaussNewton(model.parameters(), weight_decay=0.1, line_search_fn=None)
    for _ in range(3):
        rows = torch.randperm(60)[:40]
        optimizer.step(lambda rows=rows: (model(x) - x[:, :1])[rows].square().sum())
        minimize(
            ts.GaussNewton,
            twin.parameters(),
            lambda rows=rows: (twin(x[rows]) - x[rows, :1]).square().sum(),
            1,
            weight_decay=0.1,
            line_search_fn=None,
        )
        assert optimizer.result.curvature == "layers"
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


def test_a_slow_path_is_named_once():
    model, x = (
        nn.Sequential(nn.Linear(19, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 1)),
        torch.randn(150, 19),
    )
    with pytest.warns(
        UserWarning, match="`native_batch_norm`.*120 backward passes.*layer norm"
    ) as caught:
        result = minimize(
            ts.LevenbergMarquardt,
            model.parameters(),
            lambda: F.mse_loss(model(x), x[:, :1] ** 2),
            3,
        )
    assert len(caught) == 1 and result.curvature == "layers+columns"


def one_sequence(cell):
    def build(steps):
        model, x = nn.ModuleList([cell(1, 3), nn.Linear(3, 1)]), torch.randn(steps, 1)
        return model, lambda: model[1](model[0](x)[0]) - x.roll(-1)

    return build


def one_trajectory(steps):
    slope = stack(3, outputs=2)

    def residuals():
        states = [torch.ones(2)]
        for _ in range(steps):
            states.append(states[-1] + 0.05 * slope(states[-1]))
        return torch.stack(states[1:]) - 1

    return slope, residuals


@pytest.mark.parametrize(
    "build", [one_sequence(nn.GRU), one_sequence(nn.LSTM), one_sequence(nn.RNN), one_trajectory]
)
def test_one_long_recurrence_is_exact_after_few_passes(build):
    (model, residuals), passes = build(45), []

    def counted():
        (values := residuals()).register_hook(passes.append)
        return values

    J, _ = stored(params := list(model.parameters()), counted)
    assert 0 < len(passes) < 40
    torch.testing.assert_close(J, by_rows(params, residuals))


def test_a_weight_from_a_deep_formula_keeps_the_fast_path():
    maker, code, x = (
        nn.Sequential(*(nn.Linear(6, 6) for _ in range(8))),
        torch.randn(6),
        torch.randn(200, 2),
    )
    J, path = stored(
        params := list(maker.parameters()),
        residuals := lambda: (x @ maker(code).view(2, 3)).tanh().sum(1),
    )
    assert path == "layers"
    torch.testing.assert_close(J, by_rows(params, residuals))


def test_a_reentrant_checkpoint_is_refused_with_the_remedy():
    model, x = stack(3), torch.randn(9, 2)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        minimize(
            ts.GaussNewton,
            model.parameters(),
            lambda: checkpoint(model[2:], model[:2](x), use_reentrant=True).square().sum(),
        )


@pytest.mark.parametrize("kind", [nn.BatchNorm1d, nn.InstanceNorm1d])
def test_a_norm_within_a_checkpoint_updates_its_running_statistics_once_a_call(kind):
    norm = kind(2, affine=True, track_running_stats=True, momentum=0.1)
    x = torch.randn(4, 2, 5) + 3
    means = []

    def loss():
        norm.reset_running_stats()
        z = checkpoint(norm, x, use_reentrant=False)
        means.append(norm.running_mean.clone())
        return (z - x).square().sum()

    gauss_newton_matrix(list(norm.parameters()), loss)
    assert means
    for mean in means:
        torch.testing.assert_close(mean, 0.1 * x.mean((0, 2)))


class Labelled(torch.Tensor):
    """As in libraries whose tensors index by name."""

    def __getitem__(self, _):
        raise KeyError("index by label")


def test_a_tensor_subclass():
    model, x = stack(4), torch.randn(30, 2)
    plain = stored(list(model.parameters()), lambda: model(x))[0]
    J, path = stored(list(model.parameters()), lambda: model(x.as_subclass(Labelled)))
    assert path == "layers" and torch.equal(J, plain)


class Watch(TorchDispatchMode):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return func(*(self.change(func, args) or args), **(kwargs or {}))


def test_tf32_and_autocast_keep_the_fast_path():
    def ten_bits(func, args):
        if "convolution" in str(func):
            return [
                a
                if getattr(a, "ndim", 0) < 3
                else (a.contiguous().view(torch.int32) & -8192).view(a.dtype)
                for a in args
            ]

    torch.set_default_dtype(torch.float32)
    model, residuals = ARCHITECTURES["convolutions"](8, 40)
    with Watch(ten_bits):
        assert stored(list(model.parameters()), residuals)[1] == "layers"
    model, residuals = ARCHITECTURES["layer norm"](8, 40)
    assert stored(list(model.parameters()), torch.autocast("cpu")(residuals))[1] == "layers"


class Opaque(torch.autograd.Function):
    passes = 0

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        Opaque.passes += 1
        return gradient * ctx.saved_tensors[0].cos()


def test_products_without_double_backward_take_no_pass_for_each_row():
    model, x = stack(5, lambda _: Custom(lambda _, h: Opaque.apply(h))), torch.randn(300, 2)
    optimizer, Opaque.passes = ts.HessianFree(model.parameters(), curvature="gauss_newton"), 0
    with pytest.warns(UserWarning, match="backward passes alone"):
        result = optimizer.minimize(lambda: F.mse_loss(model(x), x[:, :1].sin()), max_iter=5)
    assert result.loss < result.history[0].loss / 10 and Opaque.passes < 100


def test_a_formula_without_double_backward_is_told_why_it_is_slow():
    t, p = torch.linspace(0, 1, 200), torch.tensor([2.0, 3.0], requires_grad=True)
    with pytest.warns(UserWarning) as caught:
        J, path = stored([p], lambda: p[0] * Opaque.apply(p[1] * t))
    assert path == "rows"
    torch.testing.assert_close(J, torch.stack([(3 * t).sin(), 2 * t * (3 * t).cos()], 1))
    (message,) = [str(each.message) for each in caught if "200 backward" in str(each.message)]
    assert "double backward" in message and "``" not in message


def test_wrong_batched_passes_are_noticed():
    X, centres = torch.randn(20, 2), torch.randn(3, 2, requires_grad=True)
    with warnings.catch_warnings(action="ignore"):
        J, _ = stored([centres], lambda: (-torch.cdist(X, centres).square()).exp().sum(1))
    torch.testing.assert_close(
        J, by_rows([centres], lambda: (-(X[:, None] - centres).square().sum(2)).exp().sum(1))
    )


def test_a_large_column_hides_no_fault_in_a_small_one(monkeypatch):
    from torchsecond.graph.sites import Product

    torch.set_default_dtype(torch.float32)
    X, w, right = (
        torch.randn(200, 2) * torch.tensor([1e6, 1e-3]),
        torch.ones(2, requires_grad=True),
        Product.inputs,
    )
    monkeypatch.setattr(
        Product, "inputs", lambda site, graph: right(site, graph) * torch.tensor([1, 1.5])
    )
    with pytest.warns(UserWarning, match="disagrees") as caught:
        J, path = stored([w], lambda: X @ w)
    assert len(caught) == 1 and path == "columns" and torch.allclose(J, X)
