"""`fit_glm`, from the user's table to the fit.

1. `data.py` reads and checks the rows.
2. `design.py` centres and scales the columns, and `basis.py` drops those that depend on others.
3. `solvers/` minimises the `Model`'s loss.
4. `diagnosis.py` says what is wrong with the answer, if anything.
5. `estimates.py` derives the statistics, and `fitted.py` presents them.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchsecond.core.loop import Callback
from torchsecond.core.options import FLAG, NON_NEGATIVE, one_of
from torchsecond.glm.basis import Basis, independent_basis
from torchsecond.glm.data import Data, Inputs, read_data
from torchsecond.glm.design import Design
from torchsecond.glm.diagnosis import diagnosed, problems_of
from torchsecond.glm.estimates import Estimates
from torchsecond.glm.fitted import GLMFit
from torchsecond.glm.inference import COVARIANCES
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.optimizer import OptimizerChoice
from torchsecond.glm.solvers.stages import Stages, is_wide
from torchsecond.glm.solvers.starts import Start, find_start
from torchsecond.linalg.arrays import shared
from torchsecond.losses.families import Family, Link
from torchsecond.losses.parametric import likelihood_of
from torchsecond.objective.modes import own_modes
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.containers import length_of
from torchsecond.tables.vectors import read_vector


@own_modes()
def fit_glm(
    X: object,
    y: object,
    family: Family | str = "gaussian",
    link: Link | str | None = None,
    weights: object = None,
    offset: object = None,
    l2: float = 0.0,
    l1: float = 0.0,
    intercept: bool = True,
    *,
    missing: str = "raise",
    cov: str | None = None,
    clusters: object = None,
    theta: float | None = None,
    power: float | None = None,
    optimizer: OptimizerChoice | None = None,
    start: object = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> GLMFit:
    """Minimise Σ weight·loss + l2/2·‖coef‖² + l1·‖coef‖₁, in float64, on the device of X.

    Args:
        X: a pandas, polars or pyarrow table, whose text and categorical columns become factors; or
            a tensor (dense or sparse), NumPy array, SciPy sparse matrix or list of rows.
        y: the responses. Binomial ones are any two labels, two columns of successes and failures,
            or proportions with the trials as `weights`.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial",
            "tweedie", "quasibinomial", "quasipoisson" or a `losses.Family`.
        link: a name or a `losses.Link`; the family's canonical link if None.
        weights: a factor on each row's loss, as statsmodels' `var_weights`.
        offset: added to each row's linear predictor.
        l2, l1: penalties on the coefficients as they are, unscaled, but not on the intercept.
        intercept: whether to fit one.
        missing: "drop" leaves out each row with a missing value, where "raise" names the first.
        cov: "hc0" to "hc3" for standard errors that are robust to a wrong variance.
        clusters: a label for each row, for standard errors that allow correlation within a label.
        theta: the negative binomial's, with variance μ + μ²/θ; estimated if None.
        power: the Tweedie family's, with variance μ to this power.
        optimizer: an optimizer of this package, its name, or a function from parameters to one. By
            default Newton's method, with steps that suit the design.
        start: coefficients to start from, followed by the intercept if there is one.
        max_iter, callback, progress: as for `minimize`. They cover the whole fit.

    Example:
        >>> table = {"region": ["a", "a", "b", "b"]}
        >>> fit = ts.fit_glm(table, [1, 3, 5, 7], family="poisson")
        >>> fit.names, round(fit.predict({"region": "b"}).item(), 6)
        (['region[b]'], 6.0)
    """
    likelihood = likelihood_of(family, link, theta, power)
    l2 = read_penalty("l2", l2)
    l1 = read_penalty("l1", l1)
    FLAG.check("intercept", intercept)
    intercept = bool(intercept)
    _check_covariance(cov, clusters, l1)
    is_penalised = bool(l1 or l2)
    inputs = Inputs(X, y, weights, offset, clusters)
    data = read_data(inputs, likelihood, intercept, missing, is_penalised)

    wide = is_wide(data.matrix.shape[1], is_penalised)
    design = scaled_design(data, intercept, l2, robust=not (wide or l1))
    if is_penalised or wide:
        basis = Basis.plain(design)
    else:
        # A general optimizer gains much from orthonormal columns, but they would not be sparse.
        orthonormal = optimizer is not None and not design.is_sparse
        basis = independent_basis(design, data.table.epsilon, orthonormal)
    model = Model(basis, data.observations, likelihood, l2)

    first = find_start(model) if start is None else _read_start(start, model, design)
    fits_theta = family == "negative_binomial" and theta is None
    with Budget(max_iter, callback, progress) as budget:
        stages = Stages(budget, l1, optimizer)
        if fits_theta:
            solution, theta = stages.solve_with_theta(model, first)
        else:
            solution = stages.solve(model, first)
    # The fit keeps the model. Only the solver needed the factor of ZᵀZ, so its memory is freed.
    model = dataclasses.replace(solution.model, basis=basis._replace(unweighted_factor=None))

    result = diagnosed(stages.result(solution), model, solution.eta, data.table, is_penalised)
    for problem in problems_of(model, data.table, solution.eta, result, wide and not is_penalised):
        warn_caller(problem)
    estimates = Estimates(
        model=model,
        table=data.table,
        parameters=solution.parameters,
        eta=solution.eta,
        l1=l1,
        cov=cov,
        clusters=data.clusters,
    )
    # An array X is shared with the caller, who may edit it later. So its standard errors are
    # computed now, where that costs no more than an iteration. A coded table is a copy.
    if not (is_penalised or wide or data.table.coding):
        estimates.compute_errors_now()
    return GLMFit(
        estimates,
        data,
        result,
        dtype=output_dtype(X),
        theta=theta,
        fits_theta=fits_theta,
        allows_missing=missing == "drop",
    )


def read_penalty(name: str, penalty: float) -> float:
    NON_NEGATIVE.check(name, penalty)
    return float(penalty)


def _check_covariance(cov: str | None, clusters: object, l1: float) -> None:
    one_of(*COVARIANCES).check("cov", cov)
    if cov is not None and clusters is not None:
        raise ValueError("clusters gives robust errors itself, so cov has no effect. Remove one.")
    if l1 and (cov is not None or clusters is not None):
        raise ValueError(
            "The lasso has no standard errors, so cov and clusters have no effect. Remove them, or "
            "remove l1."
        )


def scaled_design(data: Data, intercept: bool, l2: float, robust: bool) -> Design:
    """The design of the rows in use. `robust` is `Design`'s."""
    if data.matrix.shape[1] == 0 and not intercept:
        raise ValueError("There is nothing to fit: X has no columns and intercept is False.")
    # The design's norms have no weights, so the ridge is expressed for a unit weight too.
    ridge = l2 / float(data.observations.weights.mean()) if l2 else 0.0
    design = Design(data.matrix, intercept, ridge, robust)
    # Centring a sparse column subtracts sums of squares, so there an overflow gives NaN.
    if not math.isfinite(design.spread.sum()):
        name = data.table.names[int(design.spread.argmax())]
        raise ValueError(f"Column {name} of X is so large that its squares overflow. Rescale it.")
    return design


def output_dtype(X: object) -> torch.dtype:
    """That of the tensors which the user gets back. The work itself is always in float64."""
    return X.dtype if isinstance(X, Tensor) and X.dtype == torch.float32 else torch.float64


def _read_start(start: object, model: Model, design: Design) -> Start:
    """From the user's `start`. `design` has every column, also those that were dropped."""
    count = length_of(start)
    if count != design.size:
        raise ValueError(
            f"start has {count} entries. Give {design.size}: the coefficients, then any intercept."
        )
    values = shared(read_vector(start, "start", design.size)).to(design.device)
    if not values.isfinite().all():
        raise ValueError("start must be finite, but holds NaN or infinity.")
    intercept = values[-1] if design.intercept else 0.0
    return Start.at(model, model.basis.parameters(values[model.basis.kept], intercept))
