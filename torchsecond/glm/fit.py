"""`fit_glm`: checks the data, chooses a basis, and has the model solved."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.loop import Callback
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import FLAG, NON_NEGATIVE, one_of
from torchsecond.glm.basis import Basis, independent_basis
from torchsecond.glm.design import Design
from torchsecond.glm.diagnosis import diagnosed, problems_of
from torchsecond.glm.fitted import GLMFit
from torchsecond.glm.inference import COVARIANCES
from torchsecond.glm.inputs import Data, read_data, read_vector
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.stages import Stages, is_wide
from torchsecond.glm.solvers.starts import Start, find_start
from torchsecond.linalg.arrays import shared
from torchsecond.losses.families import Family, Link
from torchsecond.losses.parametric import likelihood_of
from torchsecond.objective.modes import own_modes


@own_modes()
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
    cov: str | None = None,
    clusters: Any = None,
    theta: float | None = None,
    power: float | None = None,
    optimizer: str | Callable[..., Optimizer] | None = None,
    start: Any = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> GLMFit:
    """Minimise Σ weight·loss + l2/2·‖coef‖² + l1·‖coef‖₁, in float64, on the device of X.

    Args:
        X: a pandas, polars or pyarrow table, whose text and categorical columns become factors; or a tensor
            (dense or sparse), NumPy array, SciPy sparse matrix or list of rows.
        y: the responses. Binomial ones are any two labels, two columns of successes and failures, or
            proportions with the trials as `weights`.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial",
            "tweedie", "quasibinomial", "quasipoisson" or a `losses.Family`.
        link: a name or a `losses.Link`; the family's canonical link if None.
        weights: a factor on each row's loss, as statsmodels' `var_weights`.
        offset: added to each row's linear predictor.
        l2, l1: penalties on the coefficients as they are, unscaled. The intercept is not penalised.
        intercept: whether to fit one.
        cov: "hc0" to "hc3" for standard errors that are robust to a wrong variance.
        clusters: a label for each row, for standard errors that allow correlation within a label.
        theta: the negative binomial's, with variance μ + μ²/θ; estimated if None.
        power: the Tweedie family's, with variance μ to this power.
        optimizer: an optimizer of this package, its name, or a function from parameters to one. By
            default Fisher scoring, or `LBFGS` if the design is wide, or an active-set method if `l1` is set.
        start: coefficients to start from, followed by the intercept if there is one.
        max_iter, callback, progress: as for `minimize`.

    Example:
        >>> table = {"region": ["a", "a", "b", "b"]}
        >>> fit = ts.fit_glm(table, [1, 3, 5, 7], family="poisson")
        >>> fit.names, round(fit.predict({"region": "b"}).item(), 6)
        (['region[b]'], 6.0)
    """
    likelihood, (l2, l1, intercept) = likelihood_of(family, link, theta, power), check_options(l2, l1, intercept)
    _check_covariance(cov, clusters, l1)
    data = read_data(X, y, weights, offset, clusters, likelihood, intercept)
    wide = is_wide(data.matrix.shape[1], bool(l1 or l2))
    design = scaled_design(data, intercept, l2, robust=not (wide or l1))
    basis = Basis.plain(design)
    if not (l1 or l2 or wide):
        basis = independent_basis(design, data.table.epsilon, orthonormal=not (optimizer is None or design.is_sparse))
    model = Model(basis, data.observations, likelihood, l2)

    first = find_start(model) if start is None else Start.at(model, _read_start(start, basis, design))
    fits_theta = family == "negative_binomial" and theta is None
    with Budget(max_iter, callback, progress) as budget:
        stages = Stages(budget, l1, optimizer)
        if fits_theta:
            solution, theta = stages.solve_with_theta(model, first)
        else:
            solution = stages.solve(model, first)
    model = dataclasses.replace(solution.model, basis=basis._replace(unweighted_factor=None))
    eta = solution.eta
    result = stages.result(solution)
    result = diagnosed(result, model, eta, data.table, penalised=bool(l1 or l2))
    for problem in problems_of(model, data.table, eta, result, unchecked=wide and not (l1 or l2)):
        warnings.warn(problem, stacklevel=3)
    fit = GLMFit(model, solution.parameters, eta, data, l1, cov, result, output_dtype(X))
    fit.theta, fit._fits_theta = theta, fits_theta
    if not (l2 or wide or data.table.coding):
        _ = fit.std_errors  # Computed while X, which the fit shares with the caller, is sure to be as it was.
    return fit


def check_options(l2: float, l1: float, intercept: bool) -> tuple[float, float, bool]:
    for rule, name, value in ((NON_NEGATIVE, "l2", l2), (NON_NEGATIVE, "l1", l1), (FLAG, "intercept", intercept)):
        rule.check(name, value)
    return float(l2), float(l1), bool(intercept)


def _check_covariance(cov: str | None, clusters: Any, l1: float) -> None:
    one_of(*COVARIANCES).check("cov", cov)
    if cov is not None and clusters is not None:
        raise ValueError("clusters gives robust errors of its own, so cov has no effect. Remove one of them.")
    if l1 and (cov is not None or clusters is not None):
        raise ValueError("The lasso has no standard errors, so cov and clusters have no effect. Remove them or l1.")


def scaled_design(data: Data, intercept: bool, l2: float, robust: bool) -> Design:
    if not data.matrix.shape[1] + intercept:
        raise ValueError("There is nothing to fit: X has no columns and intercept is False.")
    design = Design(data.matrix, intercept, l2 and l2 / float(data.observations.weights.mean()), robust)
    for column in design.spread.isinf().nonzero()[:1, 0]:
        raise ValueError(f"Column {data.table.names[column]} of X is so large that its squares overflow. Rescale it.")
    return design


def output_dtype(X: Any) -> torch.dtype:
    return X.dtype if isinstance(X, Tensor) and X.dtype == torch.float32 else torch.float64


def _read_start(start: Any, basis: Basis, design: Design) -> Tensor:
    if len(start) != design.size:
        raise ValueError(f"start has {len(start)} entries. Give {design.size}: the coefficients, then any intercept.")
    values = shared(read_vector(start, "start", design.size)).to(design.scale.device)
    if not values.isfinite().all():
        raise ValueError("start must be finite, but holds NaN or infinity.")
    return basis.parameters(values[basis.kept], values[design.columns :].sum())
