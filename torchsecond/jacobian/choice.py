"""Chooses the form of J by what it costs, and checks it against autograd."""

import math

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.pullback import entries_of
from torchsecond.jacobian.assembly import Assembly
from torchsecond.jacobian.layout import Layout, by_passes, find_layout
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.vectors import random_like
from torchsecond.objective.readings import Assumptions

# Up to this many, one batch of passes costs less than reading the sites of a curve's formula.
_FEW_PASSES = 12
# A pass costs about one closure call. A step that takes more than this many earns a warning.
_MANY_PASSES = 30
# Passes that run in a batch share each operation's fixed cost, which is about that of writing this many numbers.
_ENTRIES_PER_OPERATION = 3000
# Even so, this many passes are never cheap.
_NEVER_CHEAP_PASSES = 100
# With more passes than this, conjugate gradients are faster.
_TOO_MANY_PASSES = 1000
# The products that a dense system may take before sparse rows are kept: alone, and beside layers.
_DENSE_WORK_ALONE, _DENSE_WORK_WITH_LAYERS = 3e7, 3e10
_ROOM_WITHOUT_PRODUCTS = 2**30


def store_jacobian(
    exact: AutogradJacobian, memory_limit: float, residual: Tensor | None, assumptions: Assumptions
) -> StoredJacobian | None:
    """J in memory, or None where products from autograd serve better. An infinite limit asks for all of J, dense.

    Args:
        residual: r, if the point's gradient is Jᵀr. Agreement there spares a backward pass.
    """
    if assumptions.are_deferred and (stored := _from_known_layers(exact, memory_limit)) is not None:
        # Unlike the cheaper tests, which `_wrong_parameters` tries first, this one nearly always settles it.
        rows = random_like(exact.point.x.new_empty(exact.rows), 0)
        error = _relative_excess(exact, stored, rows, exact.transposed(rows))
        assumptions.holds(_less_column_allowance(exact, stored, rows, error).max() <= 0)
        return stored
    assumptions.verify()

    stored = _checked(exact, memory_limit, residual) if memory_limit else None
    if stored is None and not exact.has_forward:
        # The sites need only backward passes, and hold about as much as the graph does.
        stored = _checked(exact, max(memory_limit, _ROOM_WITHOUT_PRODUCTS), residual)
        if stored is None:
            raise ValueError(
                "An operation in the model has no sound double backward, so the Jacobian must be stored, but it "
                "exceeds memory_limit. Raise that, use smaller batches, or use LBFGS."
            )
    return stored


def _from_known_layers(exact: AutogradJacobian, memory_limit: float) -> StoredJacobian | None:
    """J, not checked yet, if a layout that has served before gives all of it by the layers' rules."""
    layout: Layout | None = exact.objective.traits.findings.get(("layout", exact.kind))
    if (
        not memory_limit
        or layout is None
        or not layout.checked
        or layout.general
        or not layout.fits(exact.graph)
    ):
        return None
    return _stored(exact, layout, memory_limit)


def _checked(
    exact: AutogradJacobian, memory_limit: float, residual: Tensor | None
) -> StoredJacobian | None:
    traits, key = exact.objective.traits, ("layout", exact.kind)
    layout: Layout | None = traits.findings.get(key)
    is_fresh = False
    while True:
        if layout is None or not layout.fits(exact.graph):
            exact.objective.move_to(exact.point)
            layout, is_fresh = (
                by_passes(exact) if _passes_are_cheaper(exact) else find_layout(exact),
                True,
            )
            traits.remember(key, layout)
        stored = _stored(exact, layout, memory_limit)
        if stored is None:
            return None
        if layout.checked and _is_autograds_own(exact, layout, stored):
            return stored
        if not (
            wrong := _wrong_parameters(
                exact, stored, *((residual, 1) if layout.checked else (None, 3))
            )
        ):
            layout.checked = True
            return stored
        if not is_fresh:
            layout = None  # The rows have other owners in this batch.
        elif not _retreat(exact, layout, wrong):
            return stored


def _is_autograds_own(exact: AutogradJacobian, layout: Layout, stored: StoredJacobian) -> bool:
    """Whether J comes from passes through torch's own operations alone, which need checking only once."""
    if layout.shapes or any(map(nodes.is_custom, exact.graph.order)):
        return False
    # A point such as 0·∞ can still make a batch of passes NaN.
    return stored.columns is None or not stored.columns.values.isnan().any()


def _passes_are_cheaper(exact: AutogradJacobian) -> bool:
    passes, products = min(exact.rows, len(exact.point.x)), (nodes.Role.MATMUL, nodes.Role.AFFINE)
    has_layers = any(nodes.role(node) in products for node in exact.graph.order)
    return passes <= 1 or (passes <= _FEW_PASSES and not has_layers)


def _stored(exact: AutogradJacobian, layout: Layout, memory_limit: float) -> StoredJacobian | None:
    x = exact.point.x
    room, (short, long) = memory_limit / x.element_size(), sorted((exact.rows, len(x)))
    alone = not layout.general and all(
        weight.is_indexed for band in layout.bands for weight in band.uses
    )
    most = _DENSE_WORK_ALONE if alone else _DENSE_WORK_WITH_LAYERS
    assembly = Assembly(
        exact,
        layout,
        keep_sparse=room < math.inf and (short**2 * long > most or short * long > room),
    )
    passes = min(assembly.general_size, exact.rows)
    if assembly.entries > room or (
        passes > _TOO_MANY_PASSES and room < math.inf and exact.has_forward
    ):
        if passes > _MANY_PASSES:
            _warn_of_missing_rule(exact, layout, "falls back on conjugate gradients")
        return None
    by_rows = passes > 0 and (passes == exact.rows or not (layout.forward and exact.has_forward))
    passes = exact.rows if by_rows else passes
    _warn_if_slow(exact, layout, passes)
    return assembly.build(by_rows)


def _warn_if_slow(exact: AutogradJacobian, layout: Layout, general_passes: int) -> None:
    bands = [band for band in layout.bands if band.uses]
    colours = sum(band.colours for band in bands)
    if _in_closure_calls(exact, layout, general_passes) + colours <= _MANY_PASSES:
        return
    if general_passes >= colours:
        _warn_of_missing_rule(exact, layout, f"takes {general_passes:,} backward passes")
        return
    band = max(bands, key=lambda band: band.colours)
    weight = max(band.uses, key=lambda weight: nodes.size(weight.edge(exact.graph)))
    operation = nodes.operation(exact.graph.order[band.uses[weight].sites[0].position])
    exact.objective.traits.warn_once(
        "slow",
        f"Many residuals depend on the same rows of `{operation}`, as the outputs of one sample or the times of one "
        f"sequence do, so each step takes {colours:,} backward passes. LBFGS or "
        'HessianFree(curvature="gauss_newton") need no Jacobian, and are likely to be faster.',
    )


def _in_closure_calls(exact: AutogradJacobian, layout: Layout, passes: int) -> float:
    """Roughly what so many passes to the parameters cost."""
    if not layout.batched or not 0 < passes < _NEVER_CHEAP_PASSES:
        return passes
    entries = entries_of(exact.graph.order)
    return passes * entries / (entries + _ENTRIES_PER_OPERATION * len(exact.graph.order))


def _warn_of_missing_rule(exact: AutogradJacobian, layout: Layout, consequence: str) -> None:
    sizes = exact.objective.parameters.sizes
    blame = layout.general[max(layout.general, key=sizes.__getitem__)]
    exact.objective.traits.warn_once(
        "slow",
        f"No rule gives the Jacobian through `{blame}`, which mixes rows, recurs along one sequence or hides its "
        f"parameters, so each step {consequence}. Write it in plain torch operations that keep samples apart "
        "(layer norm for batch norm, say), or use LBFGS.",
    )


def _wrong_parameters(
    exact: AutogradJacobian, stored: StoredJacobian, residual: Tensor | None, draws: int
) -> list[int]:
    """Those at which Jᵀu differs from autograd's. Each column is judged by its own size."""

    def excess(rows: Tensor, truth: Tensor) -> Tensor | None:
        """The error beyond what is allowed, if there is any."""
        error = _relative_excess(exact, stored, rows, truth)
        if error.max() <= 0:
            return None
        error = _less_column_allowance(exact, stored, rows, error)
        return None if error.max() <= 0 else error

    if (
        residual is not None
        and _tests_as_well_as_noise(residual, stored)
        and excess(residual, exact.point.gradient) is None
    ):
        return []
    for seed in range(draws):
        rows = random_like(exact.point.x.new_empty(exact.rows), seed)
        if (error := excess(rows, truth := exact.transposed(rows))) is not None:
            wrong = ~(error <= 30 * exact.rounding(rows, truth))
            if (
                found := torch.stack([wrong[span].any() for span in stored.spans])
                .nonzero()[:, 0]
                .tolist()
            ):
                return found
    return []


def _relative_excess(
    exact: AutogradJacobian, stored: StoredJacobian, rows: Tensor, truth: Tensor
) -> Tensor:
    """For each entry of Jᵀu, by how much its error exceeds a small share of its true value."""
    return (
        stored.transposed(rows)
        .sub_(truth)
        .abs_()
        .sub_(truth.abs(), alpha=exact.objective.agreement)
    )


def _less_column_allowance(
    exact: AutogradJacobian, stored: StoredJacobian, rows: Tensor, excess: Tensor
) -> Tensor:
    """An entry may be small by cancellation, so it is also allowed that share of its typical size."""
    share = exact.objective.agreement / max(len(rows), 1) ** 0.5
    return excess.addcmul_(
        stored.rough_squares().sqrt_(), torch.linalg.vector_norm(rows), value=-share
    )


def _tests_as_well_as_noise(residual: Tensor, stored: StoredJacobian) -> bool:
    """Whether r is as good a test as a random vector. One that is alike in all samples hides their mixing."""
    if len(stored.shapes) > 1 or stored.shapes[0][0] < 2:
        return False
    return bool(residual.view(stored.shapes[0]).std(0).min() > 0.1 * residual.abs().max())


def _retreat(exact: AutogradJacobian, layout: Layout, wrong: list[int]) -> bool:
    """Give up one thing that may be at fault. Returns False once only single backward passes are left."""
    if layout.batched and (layout.general or any(band.colours > 1 for band in layout.bands)):
        layout.batched, fault = False, "batched backward passes"
    elif ruled := [index for index in wrong if index not in layout.general]:
        layout.general |= dict.fromkeys(ruled, "a hook or custom function")
        fault = "a layer's rule"
    elif layout.forward:
        layout.forward, fault = False, "double backward"
    else:
        return False
    exact.objective.traits.warn_once(
        "jacobian",
        f"The Jacobian from {fault} disagrees with this closure's gradients in parameter {wrong[0]}. "
        "Using a slower way, which is checked in turn.",
    )
    return True
