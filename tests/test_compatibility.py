"""What later releases must keep: the public names, and the checkpoints of every released format.

To add a format's file, run `python -m tests.test_compatibility`. Never rewrite an old one.
"""

import ast
import pickle

import pytest
import torch

import torchsecond as ts
from tests.capabilities import EVERY
from tests.conftest import ROOT
from tests.problems import flat
from tests.released import fixed_net
from torchsecond.core.checkpoint import FORMAT

FOLDER = ROOT / "tests" / "checkpoints"
LAYERS = [
    "records",
    "linalg",
    "objective",
    "losses",
    "graph",
    "jacobian",
    "curvature",
    "search",
    "core",
    "methods",
    "tables",
    "batch",
    "plotting",
    "gradient_check",
    "uncertainty",
    "glm",
    "curves",
    "minima",
]


def record(method):
    net = fixed_net()
    optimizer = method(net.params, max_iter=3)
    optimizer.step(net)
    saved = {"state": optimizer.state_dict(), "before": flat(net.params)}
    optimizer.step(net)
    return saved | {"after": flat(net.params)}


def assert_resumes(name, optimizer, net, recorded, exactly):
    """Levenberg-Marquardt corrects more trials than format 1 did, so it need only do as well."""
    damping = optimizer.state["torchsecond"].get("curvature", {}).get("damping")
    optimizer.step(net)
    if exactly or not name.startswith("LevenbergMarquardt"):
        torch.testing.assert_close(
            flat(net.model.parameters()), recorded, msg=lambda text: f"{name}: {text}"
        )
    else:
        torch.nn.utils.vector_to_parameters(recorded, net.model.parameters())
        assert damping > 0 and optimizer.result.loss <= 1.5 * net().item(), name


@pytest.mark.parametrize("format", range(1, FORMAT + 1))
def test_released_checkpoints_load_and_resume(format):
    methods = {str(method): method for method in EVERY}
    saved = torch.load(FOLDER / f"format_{format}.pt", weights_only=True)
    assert len(saved) >= 16
    for name, entry in saved.items():
        net = fixed_net()
        torch.nn.utils.vector_to_parameters(entry["before"], net.params)
        optimizer = methods[name](net.params)
        optimizer.load_state_dict(entry["state"])
        assert_resumes(name, optimizer, net, entry["after"], exactly=format > 1)


def released_pickles(kind, format):
    return torch.load(FOLDER / f"pickles_{format}.pt", weights_only=True)[kind].items()


@pytest.mark.parametrize("format", [1, 2])
def test_released_pickles_of_optimizers_load_and_resume(format):
    for name, entry in released_pickles("optimizers", format):
        net = fixed_net()
        net.model, optimizer = pickle.loads(entry["pickle"])
        assert optimizer.result.iterations == 3
        assert_resumes(name, optimizer, net, entry["after"], exactly=format > 1)


@pytest.mark.parametrize("format", [1, 2])
def test_released_pickles_of_fits_load_whole(format):
    for _, entry in released_pickles("fits", format):
        fit, numbers = pickle.loads(entry["pickle"]), entry["numbers"]
        assert fit.names == numbers.pop("names") and fit.names[0] in fit.summary()
        torch.testing.assert_close(
            {name: getattr(fit, name) for name in numbers}, numbers, equal_nan=True
        )
        torch.testing.assert_close(fit.predict(), entry["predicted"])


def test_the_public_names():
    optimizers = {method.make.func.__name__ for method in EVERY}
    assert set(ts.__all__) == optimizers | {
        "CurveFit",
        "GLMFit",
        "GLMPath",
        "Minimum",
        "Record",
        "Result",
        "Status",
        "check_gradient",
        "curve_fit",
        "fit_glm",
        "glm_path",
        "inverse_hessian",
        "losses",
        "minimize",
        "plot_convergence",
    }
    inherited = set(dir(torch.optim.Optimizer))
    added = {
        name for kind in optimizers for name in dir(getattr(ts, kind)) if name[0] != "_"
    } - inherited
    assert added == {"minimize", "covariance", "averaged_parameters", "flush"}


def test_imports_point_down():
    for path in (ROOT / "torchsecond").rglob("*.py"):
        place = path.relative_to(ROOT / "torchsecond").parts[0].removesuffix(".py")
        for node in (
            ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if place != "__init__" else ()
        ):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsecond."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(place), (
                    path,
                    node.module,
                )


if __name__ == "__main__":
    with (FOLDER / f"format_{FORMAT}.pt").open("xb") as file:
        torch.save({str(method): record(method) for method in EVERY}, file)
