"""`fit_glm`: checks the data, chooses a basis and a method, and runs it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.loop import Callback
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import FLAG, NON_NEGATIVE
from torchsecond.core.result import History, Record, Result, Status
from torchsecond.glm.basis import Basis, independent_basis
from torchsecond.glm.design import Design, select
from torchsecond.glm.diagnosis import diagnosed, problems_of
from torchsecond.glm.fitted import GLMFit
from torchsecond.glm.inputs import Observations, check_finite, read_observations, read_table, read_vector
from torchsecond.glm.model import Model
from torchsecond.glm.scoring import Scoring
from torchsecond.glm.separation import find_separation
from torchsecond.glm.sparse_scoring import SparseScoring
from torchsecond.glm.wide import WideLBFGS
from torchsecond.losses.families import Family, Likelihood, Link
from torchsecond.methods.lbfgs import LBFGS
from torchsecond.objective.penalties import NEUTRAL, is_set

# Past these widths, L-BFGS beats forming ZᵀWZ. Without a penalty it is worth more: it shows collinearity.
_WIDE_WITH_PENALTY = 1000
_WIDE_WITHOUT_PENALTY = 4000
_NEGLIGIBLE_GRADIENT = 1e-11


@contextmanager
def _own_modes() -> Iterator[None]:
    """The fit needs autograd and its own precision, whatever block it is called from."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@_own_modes()
def fit_glm(
    X: Any,
    y: Any,
    family: Family | str = "gaussian",
    link: Link | str | None = None,
    weights: Any = None,
    offset: Any = None,
    l2: float = 0.0,
    l1: float = 0.0,
    intercept: bool = True,
    *,
    optimizer: str | Callable[..., Optimizer] | None = None,
    start: Any = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> GLMFit:
    """Minimise Σ weight·loss + l2/2·‖coef‖² + l1·‖coef‖₁, in float64, on the device of X.

    Args:
        X: a tensor (dense or sparse), NumPy array, SciPy sparse matrix, list of rows or pandas frame.
        y: the responses. Binomial ones are 0/1, ±1, bool, or proportions with the trials as `weights`.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" or a `losses.Family`.
        link: a name or a `losses.Link`; the family's canonical link if None.
        weights: a factor on each row's loss, as statsmodels' `var_weights`.
        offset: added to each row's linear predictor.
        l2, l1: penalties on the coefficients as they are, unscaled. The intercept is not penalised.
        intercept: whether to fit one.
        optimizer: an optimizer of this package, its name, or a function from parameters to one. By
            default Fisher scoring, or `LBFGS` if the design is wide or `l1` is set.
        start: coefficients to start from, followed by the intercept if there is one.
        max_iter, callback, progress: as for `minimize`.
    """
    likelihood = Likelihood.of(family, link)
    for rule, name, value in ((NON_NEGATIVE, "l2", l2), (NON_NEGATIVE, "l1", l1), (FLAG, "intercept", intercept)):
        rule.check(name, value)
    l2, l1, intercept = float(l2), float(l1), bool(intercept)
    table = read_table(X)
    check_finite(table)
    given = read_observations(y, weights, offset, table.values, likelihood)
    matrix, data = _weighted_rows(table.values, given)
    if not matrix.shape[1] + intercept:
        raise ValueError("There is nothing to fit: X has no columns and intercept is False.")

    wide = matrix.shape[1] > (_WIDE_WITH_PENALTY if l1 or l2 else _WIDE_WITHOUT_PENALTY)
    own_method = optimizer is None and not l1
    design = Design(matrix, intercept, l2 / float(data.weights.mean()), robust=not (wide or l1))
    for column in design.spread.isinf().nonzero()[:1, 0]:
        raise ValueError(f"Column {table.names[column]} of X is so large that its squares overflow. Rescale it.")
    basis = Basis.plain(design)
    if not (l1 or l2 or wide):
        basis = independent_basis(design, table.epsilon, orthonormal=not (own_method or design.is_sparse))
    model = Model(basis, data, likelihood, l2)

    theta = (model.start() if start is None else _read_start(start, basis, design)).clone().requires_grad_()
    if len(theta):
        group = {"params": [theta]} | ({"l1": model.per_parameter(l1, 1)} if l1 else {})
        method = _own_method(model.design, wide)([group], model) if own_method else _build(optimizer or LBFGS, group)
        if not own_method:
            callback = _stopping_at_separation(model, theta, bool(l1 or l2), callback)
        result = method.minimize(lambda: model.loss(theta), max_iter=max_iter, callback=callback, progress=progress)
    else:
        message = "Converged: every column is zero, so there is nothing to fit."
        result = Result(float(model.loss(theta)), 0.0, Status.CONVERGED, message, 0, 1, 0, None, History())
    model.anchor_at(None)
    model.design.drop_rough_copy()

    result = diagnosed(result, model, model.predictor(theta.detach()), table, penalised=bool(l1 or l2))
    for problem in problems_of(model, table, result, unchecked=wide and not (l1 or l2)):
        warnings.warn(problem, stacklevel=3)
    dtype = X.dtype if isinstance(X, Tensor) and X.dtype == torch.float32 else torch.float64
    fit = GLMFit(model, theta.detach(), table, None if offset is None else given.offset, l1, result, dtype)
    if not (l2 or wide):
        _ = fit.std_errors  # Computed while X is sure to be as it was fitted.
    return fit


def _weighted_rows(matrix: Tensor, data: Observations) -> tuple[Tensor, Observations]:
    if data.weights.all():
        return matrix, data
    rows = data.weights.nonzero()[:, 0]
    return select(matrix, 0, rows), Observations(*(vector[rows] for vector in data))


def _own_method(design: Design, wide: bool) -> Callable[..., Optimizer]:
    return WideLBFGS if wide else SparseScoring if design.is_sparse and not design.is_small else Scoring


def _stopping_at_separation(model: Model, theta: Tensor, penalised: bool, callback: Callback | None) -> Callback:
    """A general optimizer would follow a separating direction until the loss underflowed."""
    negligible = _NEGLIGIBLE_GRADIENT * float(model.data.weights.mean())

    def watch(record: Record) -> bool:
        flat = record.grad_norm < negligible
        separated = flat and find_separation(model, model.predictor(theta.detach()), penalised)
        return bool(callback is not None and callback(record)) or bool(separated)

    return watch


def _read_start(start: Any, basis: Basis, design: Design) -> Tensor:
    if len(start) != design.size:
        raise ValueError(f"start has {len(start)} entries. Give {design.size}: the coefficients, then any intercept.")
    values = read_vector(start, "start", design.scale.new_empty(design.size))
    return basis.parameters(values[basis.kept], values[design.columns :].sum())


def _build(optimizer: str | Callable[..., Optimizer], group: dict[str, Any]) -> Optimizer:
    if isinstance(optimizer, str):
        if optimizer.lower() not in (methods := {name.lower(): kind for name, kind in Optimizer._methods.items()}):
            raise ValueError(f"Unknown optimizer {optimizer!r}. Use one of {', '.join(Optimizer._methods)}.")
        optimizer = methods[optimizer.lower()]
    built = optimizer([group]) if callable(optimizer) else optimizer
    if built is optimizer or not isinstance(built, Optimizer):
        raise TypeError("optimizer must be a torchsecond class, such as ts.Newton, its name, or a partial of one.")
    if any(is_set(built.defaults, name) for name in NEUTRAL):
        raise ValueError(
            "The optimizer works on rescaled coefficients, so it takes no penalty or bound. Use l2 and l1."
        )
    return built
