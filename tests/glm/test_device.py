"""Fits on each device give the host's answers, and keep their tensors there."""

import copy
import io

import numpy as np
import pytest
import torch

import torchsecond as ts

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]


def sample(rows=60, columns=3, density=1.0):
    """X and overdispersed counts, on the host."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    y = rng.poisson(np.exp(1 + X[:, 0] / 2) * rng.gamma(3, 1 / 3, rows))
    return torch.from_numpy(X), torch.from_numpy(y).double()


def assert_as_on_the_host(answers, device):
    """`answers` takes a device, and returns numbers and tensors that must lie on it."""
    found = answers(device)
    places = {answer.device.type for answer in found if isinstance(answer, torch.Tensor)}
    assert places == {torch.device(device).type}
    torch.testing.assert_close(
        found, answers("cpu"), check_device=False, equal_nan=True, rtol=1e-5, atol=1e-6
    )


def members(fit, X):
    assert fit.names[0] in fit.summary()
    numbers = [fit.intercept, fit.deviance, fit.null_deviance, fit.aic, fit.dispersion]
    inference = [fit.std_errors, fit.covariance, fit.p_values, fit.conf_int()]
    by_row = [fit.residuals("working"), fit.predict(), fit.predict(X, 0.5), fit.dropped_rows]
    return [fit.coef, *numbers, *inference, *by_row]


OPTIONS = {
    "least squares": {},
    "poisson": {"family": "poisson"},
    "ridge": {"family": "poisson", "l2": 1},
    "lasso": {"family": "poisson", "l1": 5, "l2": 1},
    "theta": {"family": "negative_binomial"},
    "tweedie": {"family": "tweedie", "power": 1.5},
    "hc3": {"family": "poisson", "link": "sqrt", "cov": "hc3"},
    "optimizer": {"family": "poisson", "optimizer": "Newton"},
}


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("options", OPTIONS)
def test_every_member(device, layout, options):
    def answers(device):
        X, y = (part.to(device) for part in sample())
        if layout == "sparse":
            X = X.to_sparse()
        fit = ts.fit_glm(X, y, **OPTIONS[options])
        intervals = [] if options == "lasso" else [fit.predict_interval(), fit.predict_interval(X)]
        return members(fit, X) + intervals

    assert_as_on_the_host(answers, device)


@pytest.mark.parametrize(
    ("shape", "density", "options"),
    [
        ((45_000, 6), 1, {}),
        ((3000, 90), 0.05, {}),
        ((270, 1001), 1, {"l2": 300}),
        ((100, 300), 1, {"l1": 30}),
    ],
    ids=["sampled rows", "conjugate gradients", "wide", "working set"],
)
def test_each_way_of_solving(device, shape, density, options):
    def answers(device):
        X, y = (part.to(device) for part in sample(*shape, density))
        fit = ts.fit_glm(X.to_sparse_csr() if density < 1 else X, y, "poisson", **options)
        assert fit.result.converged
        return [fit.coef, fit.deviance]

    assert_as_on_the_host(answers, device)


def test_every_argument_as_a_tensor_with_missing_values(device):
    def answers(device):
        X, y = (part.to(device) for part in sample())
        X[4, 1] = y[9] = torch.nan
        positions = torch.arange(60, device=device)
        fit = ts.fit_glm(
            X,
            y,
            weights=positions % 3 + 1,
            offset=positions / 60,
            clusters=positions % 7,
            l2=torch.tensor(0.5, device=device),
            start=torch.zeros(4, device=device),
            max_iter=torch.tensor(50, device=device),
            missing="drop",
        )
        assert fit.dropped_rows.tolist() == [4, 9]
        level = torch.tensor(0.5, device=device)
        return [
            *members(fit, X),
            fit.predict_interval(X, positions / 30, level=level),
            fit.predict_interval(kind="observation"),
        ]

    assert_as_on_the_host(answers, device)


CONTAINERS = {
    "list of rows": list,
    "lists of entries": lambda X: [list(row) for row in X],
    "numbers beside entries": lambda X: [(float(row[0]), *row[1:]) for row in X],
    "dictionary": lambda X: dict(zip("abc", X.mT)),
    "records": lambda X: [dict(zip("abc", row)) for row in X],
    "with a factor": lambda X: {"kind": list("uv" * (len(X) // 2)), "a": X[:, 0]},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_tensors_within_lists_and_dictionaries(device, container):
    def answers(device):
        X, y = (part.to(device) for part in sample(20))
        rows = CONTAINERS[container](X)
        new_rows = CONTAINERS[container](X[:2])
        fit = ts.fit_glm(rows, list(y), "poisson", weights=list(y + 1), clusters=list(y % 3))
        path = ts.glm_path(rows, list(y), l1=list(y[:2]))
        predictions = [fit.predict_interval(new_rows, list(y[:2])), path.predict(new_rows)]
        return members(fit, new_rows) + predictions

    assert_as_on_the_host(answers, device)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("shape", "family"),
    [((60, 3), "poisson"), ((220, 200), "gaussian"), ((40, 200), "gaussian")],
    ids=["poisson", "tall", "wide"],
)
def test_a_path(device, layout, shape, family):
    def answers(device):
        X, y = (part.to(device) for part in sample(*shape))
        y[2] = torch.nan
        if layout == "sparse":
            X = X.to_sparse_csr()
        l1 = torch.tensor([60.0, 15.0], device=device)
        path = ts.glm_path(X, y, family, l1=l1, missing="drop")
        return [
            path.l1,
            path.coef,
            path.intercept,
            path.deviance,
            path.dropped_rows,
            path.predict(X),
        ]

    assert_as_on_the_host(answers, device)


def test_the_default_path_and_its_plot(device):
    X, y = sample()
    lines = ts.glm_path(X.to(device), y).plot().lines
    np.testing.assert_allclose(lines[0].get_ydata(), ts.glm_path(X, y).coef[:, 0], atol=1e-12)


TROUBLES = {
    "collinear": lambda X, y: ts.fit_glm(X[:, [0, 1, 0]], y),
    "separation": lambda X, y: ts.fit_glm((y == 0).double(), y, "poisson"),
    "edge": lambda X, y: ts.fit_glm(X[:, 0], y * (X[:, 0] > 0), "poisson", "identity"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_diagnosis(device, trouble):
    def answers(device):
        with pytest.warns(UserWarning, match=trouble):
            return [TROUBLES[trouble](*(part.to(device) for part in sample())).predict()]

    assert_as_on_the_host(answers, device)


def test_an_error_names_the_row(device):
    X, y = (part.to(device) for part in sample())
    X[7, 1] = torch.inf
    with pytest.raises(ValueError, match="column 1, row 7"):
        ts.fit_glm(X, y)


def test_predictions_lie_where_the_new_rows_do(gpu):
    X, y = sample()
    expected = ts.fit_glm(X, y).predict_interval()
    torch.testing.assert_close(ts.fit_glm(X.to(gpu), y).predict_interval(X), expected)
    torch.testing.assert_close(ts.fit_glm(X, y).predict_interval(X.to(gpu)), expected.to(gpu))
    path = ts.glm_path(X.to(gpu), y, l1=[1])
    torch.testing.assert_close(path.predict(X), path.predict(X.to(gpu)).cpu())


def test_a_fit_can_be_copied_and_loaded_on_the_host(device):
    X, y = sample()
    fit = ts.fit_glm(X.to(device), y, "poisson", l2=1)
    file = io.BytesIO()
    torch.save(copy.deepcopy(fit), file)
    file.seek(0)
    loaded = torch.load(file, map_location="cpu", weights_only=False)
    torch.testing.assert_close(members(loaded, X), members(ts.fit_glm(X, y, "poisson", l2=1), X))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("penalty", [{}, {"l2": 1}, {"l1": 1}])
def test_the_default_device_is_not_used(device, layout, penalty):
    def answers(device):
        X, y = sample()
        X = X.to(device).to_sparse() if layout == "sparse" else X.to(device)
        with torch.device("meta"):
            fit = ts.fit_glm(X, y.numpy(), "poisson", **penalty)
            return [*members(fit, X), ts.glm_path(X, y, l1=[1]).predict(X)]

    assert_as_on_the_host(answers, device)
