"""Decides whether to store J, builds it, and makes sure that it is right.

A *layout* says how to get J from a few backward passes to the *sites*, the operations at which
weights meet the data. It divides the residuals into consecutive *segments*, and each segment into
*colours*, the sets that one pass can serve. See `jacobian.layout`.

1. Take the layout that is remembered for this structure of graph, or else find one.
2. If J would take too much memory or too many passes, do not store it.
3. Build J, and check it against autograd.
4. If it is wrong and the layout is an old one, find a new layout. If the layout is new, give up one
   shortcut that may be at fault. Then go back to 2.

"Forward", as in `has_forward`, refers to the product Jv, which autograd gets by double backward.
"""

import math

from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Role
from torchsecond.jacobian.assembly import Assembly
from torchsecond.jacobian.layout import Layout, layout_without_sites
from torchsecond.jacobian.layout_search import find_layout
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.slow_paths import warn_if_not_stored, warn_if_slow
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.jacobian.verification import agrees_on_device, wrong_parameters
from torchsecond.objective.readings import Assumptions

# For a formula without matrix products, one batch of up to this many passes costs less than
# building J from sites does.
_MAX_PASSES_INSTEAD_OF_SITES = 12
# With more passes than this, conjugate gradients on autograd's products are faster than storing J.
_MAX_PASSES_TO_STORE = 1000
# Indexed parameters stay sparse if a dense JᵀJ or JJᵀ would take more multiplications than this.
_MAX_DENSE_WORK_IF_ALL_INDEXED = 3e7
# The same bound if J also has layer factors or dense columns, which rule out sparse factoring.
_MAX_DENSE_WORK_IF_MIXED = 3e10
# Without double backward J must be stored, and may take this many bytes whatever the limit is.
_MIN_MEMORY_WITHOUT_FORWARD = 2**30
# How many random vectors check a new layout. After it has passed, a check uses a single vector.
_DRAWS_FOR_NEW_LAYOUT = 3


def store_jacobian(
    autograd: AutogradJacobian,
    memory_limit: float,
    residual: Tensor | None,
    assumptions: Assumptions,
) -> StoredJacobian | None:
    """J in memory, or None if autograd's products are to be used in its place.

    Args:
        memory_limit: in bytes. An infinite limit asks for all of J, without sparse rows. Zero asks
            for products, but J is still stored if double backward does not work.
        residual: r, if the point's gradient is Jᵀr. That makes the check cheaper.
        assumptions: if they are deferred, the check of a trusted layout becomes one of them.
    """
    if assumptions.are_deferred:
        stored = _build_from_trusted_layout(autograd, memory_limit)
        if stored is not None:
            assumptions.holds(agrees_on_device(autograd, stored))
            return stored
    assumptions.verify()

    stored = _build_and_verify(autograd, memory_limit, residual) if memory_limit else None
    if stored is not None or autograd.has_forward:
        return stored
    # The sites need only backward passes, and their factors take about as much memory as the graph.
    stored = _build_and_verify(autograd, max(memory_limit, _MIN_MEMORY_WITHOUT_FORWARD), residual)
    if stored is None:
        raise ValueError(
            "An operation in the model has no sound double backward, so the Jacobian must be "
            "stored, but it exceeds memory_limit. Raise that, use smaller batches, or use LBFGS."
        )
    return stored


def _remembered_layout(autograd: AutogradJacobian) -> Layout | None:
    layout: Layout | None = autograd.objective.traits.findings.get(("layout", autograd.structure))
    if layout is None or not layout.fits(autograd.graph):
        return None
    return layout


def _new_layout(autograd: AutogradJacobian) -> Layout:
    """Find a layout, and remember it."""
    autograd.objective.move_to(autograd.point)
    if _passes_are_cheaper_than_sites(autograd):
        layout = layout_without_sites(autograd.graph, autograd.rows)
    else:
        layout = find_layout(autograd)
    autograd.objective.traits.remember(("layout", autograd.structure), layout)
    return layout


def _passes_are_cheaper_than_sites(autograd: AutogradJacobian) -> bool:
    """Whether J has so few rows or columns that a pass for each beats the use of sites."""
    passes = min(autograd.rows, len(autograd.point.x))
    roles = map(nodes.role, autograd.graph.order)
    has_layers = any(role in (Role.MATMUL, Role.AFFINE) for role in roles)
    return passes <= 1 or (passes <= _MAX_PASSES_INSTEAD_OF_SITES and not has_layers)


def _build_from_trusted_layout(
    autograd: AutogradJacobian, memory_limit: float
) -> StoredJacobian | None:
    """J, not checked yet, if a layout that has passed its check has sites for all parameters."""
    layout = _remembered_layout(autograd)
    if not memory_limit or layout is None or not layout.is_verified or layout.without_sites:
        return None
    return _build_if_affordable(autograd, layout, memory_limit)


def _build_and_verify(
    autograd: AutogradJacobian, memory_limit: float, residual: Tensor | None
) -> StoredJacobian | None:
    """Steps 1 to 4. None if J is not affordable.

    If J still fails its check with no shortcut left to give up, it is returned as it is.
    """
    layout = _remembered_layout(autograd)
    is_new = layout is None
    if layout is None:
        layout = _new_layout(autograd)
    while True:
        stored = _build_if_affordable(autograd, layout, memory_limit)
        if stored is None:
            return None
        if not layout.is_verified:
            wrong = wrong_parameters(autograd, stored, None, _DRAWS_FOR_NEW_LAYOUT)
        elif _needs_only_one_check(autograd, layout, stored):
            return stored
        else:
            wrong = wrong_parameters(autograd, stored, residual, draws=1)
        if not wrong:
            layout.is_verified = True
            return stored

        if not is_new:
            # This batch may arrange its samples in another way than the last one did.
            layout = _new_layout(autograd)
            is_new = True
        elif not _give_up_a_shortcut(autograd, layout, wrong):
            return stored


def _needs_only_one_check(
    autograd: AutogradJacobian, layout: Layout, stored: StoredJacobian
) -> bool:
    """Whether a layout that has passed its check once needs none at this point.

    That is so if J uses no sites and no custom function, and has no NaN.
    """
    if layout.site_shapes or any(map(nodes.is_custom, autograd.graph.order)):
        return False
    # A product such as 0·∞ at this particular point can still make a batch of passes NaN.
    return stored.columns is None or not stored.columns.values.isnan().any()


def _build_if_affordable(
    autograd: AutogradJacobian, layout: Layout, memory_limit: float
) -> StoredJacobian | None:
    """J, not checked yet. None if it would take too much memory or too many passes."""
    max_entries = memory_limit / autograd.point.x.element_size()
    is_limited = max_entries < math.inf
    keep_sparse = is_limited and _is_too_large_to_be_dense(autograd, layout, max_entries)
    assembly = Assembly(autograd, layout, keep_sparse)

    # The parameters without sites take a pass for each column, or for each row if those are fewer.
    passes = min(assembly.columns_without_sites, autograd.rows)
    products_are_faster = is_limited and passes > _MAX_PASSES_TO_STORE
    if assembly.entries > max_entries or (products_are_faster and autograd.has_forward):
        warn_if_not_stored(autograd, layout, passes)
        return None

    by_rows = False
    if passes > 0:
        by_rows = passes == autograd.rows or not layout.may_use_forward or not autograd.has_forward
    warn_if_slow(autograd, layout, autograd.rows if by_rows else passes)
    return assembly.build(by_rows)


def _is_too_large_to_be_dense(
    autograd: AutogradJacobian, layout: Layout, max_entries: float
) -> bool:
    """Whether a dense J would exceed the memory, or its system would take too long to form."""
    short_side, long_side = sorted((autograd.rows, len(autograd.point.x)))
    is_all_indexed = not layout.without_sites and all(
        weight.is_indexed for segment in layout.segments for weight in segment.uses
    )
    max_work = _MAX_DENSE_WORK_IF_ALL_INDEXED if is_all_indexed else _MAX_DENSE_WORK_IF_MIXED
    return short_side**2 * long_side > max_work or short_side * long_side > max_entries


def _give_up_a_shortcut(autograd: AutogradJacobian, layout: Layout, wrong: list[int]) -> bool:
    """Change the layout so as to avoid one possible cause of these parameters' wrong columns.

    Returns False if nothing is left to give up, as they come from single backward passes already.
    """
    takes_several_passes = bool(layout.without_sites) or any(
        segment.colours > 1 for segment in layout.segments
    )
    wrong_with_sites = [index for index in wrong if index not in layout.without_sites]
    if layout.may_batch and takes_several_passes:
        layout.may_batch = False
        shortcut = "batched backward passes"
    elif wrong_with_sites:
        layout.without_sites |= dict.fromkeys(wrong_with_sites, "a hook or custom function")
        shortcut = "a layer's rule"
    elif layout.may_use_forward:
        layout.may_use_forward = False
        shortcut = "double backward"
    else:
        return False
    autograd.objective.traits.warn_once(
        "jacobian",
        f"The Jacobian from {shortcut} disagrees with this closure's gradients in parameter "
        f"{wrong[0]}. Using a slower way, which is checked in turn.",
    )
    return True
