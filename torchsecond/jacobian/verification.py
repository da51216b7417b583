"""Checks a stored Jacobian against autograd, by comparing the two products Jᵀu.

A hook, a custom function or a new order of the samples can make a stored J wrong. Entry j of Jᵀu
depends only on column j, so each column is judged by its own size, and a large one cannot hide a
fault in a small one. With τ the objective's tolerance for agreement, the error may be

    τ·|(Jᵀu)ⱼ| + τ·‖Jⱼ‖·‖u‖/√rows + a multiple of autograd's own rounding error.

The second term is τ times the typical size of the entry, which may be small by cancellation. Each
term costs more than the one before it, and is computed only if the error exceeds those so far.
"""

import torch
from torch import Tensor

from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.vectors import random_like

# The error may be this many times autograd's measured rounding error. That comes from only a few
# trials, so a small factor would blame J for rounding. A large one would hide faults.
_MEASURED_ERROR_MARGIN = 30
# r may stand in for a random u if it varies over the samples by this share of its largest entry.
_MIN_RESIDUAL_SPREAD = 0.1


def wrong_parameters(
    autograd: AutogradJacobian, stored: StoredJacobian, residual: Tensor | None, draws: int
) -> list[int]:
    """The indices of the parameter tensors in whose columns the stored J is found to be wrong.

    Args:
        residual: r, if the point's gradient is Jᵀr. Agreement for u = r spares a backward pass.
        draws: how many random u to try.
    """
    if residual is not None and _is_as_good_as_random(residual, stored):
        excess = _excess_error(autograd, stored, residual, autograd.point.gradient)
        if excess is None:
            return []
    for seed in range(draws):
        rows = random_like(autograd.point.x.new_empty(autograd.rows), seed)
        truth = autograd.transposed(rows)
        excess = _excess_error(autograd, stored, rows, truth)
        if excess is None:
            continue
        # Written with a negation so that NaN counts as wrong.
        is_wrong = ~(excess <= _MEASURED_ERROR_MARGIN * autograd.rounding_error(rows, truth))
        by_parameter = torch.stack([is_wrong[span].any() for span in stored.spans])
        wrong = by_parameter.nonzero()[:, 0].tolist()
        if wrong:
            return wrong
    return []


def agrees_on_device(autograd: AutogradJacobian, stored: StoredJacobian) -> Tensor:
    """Whether J is right for one random u, as a boolean tensor, without waiting for the device.

    It always allows the first two terms of the error, which together nearly always settle it.
    """
    rows = random_like(autograd.point.x.new_empty(autograd.rows), seed=0)
    excess = _beyond_relative_allowance(autograd, stored, rows, autograd.transposed(rows))
    _subtract_column_allowance(autograd, stored, rows, excess)
    return excess.max() <= 0


def _excess_error(
    autograd: AutogradJacobian, stored: StoredJacobian, rows: Tensor, truth: Tensor
) -> Tensor | None:
    """Each entry's error less the first two terms allowed, or None if no entry exceeds them."""
    excess = _beyond_relative_allowance(autograd, stored, rows, truth)
    if excess.max() <= 0:
        return None
    _subtract_column_allowance(autograd, stored, rows, excess)
    return None if excess.max() <= 0 else excess


def _beyond_relative_allowance(
    autograd: AutogradJacobian, stored: StoredJacobian, rows: Tensor, truth: Tensor
) -> Tensor:
    """|Jᵀu − truth| − τ·|truth|."""
    error = stored.transposed(rows).sub_(truth).abs_()
    return error.sub_(truth.abs(), alpha=autograd.objective.agreement)


def _subtract_column_allowance(
    autograd: AutogradJacobian, stored: StoredJacobian, rows: Tensor, excess: Tensor
) -> None:
    """Subtract τ·‖Jⱼ‖·‖u‖/√rows from each entry of `excess`, in place."""
    factor = autograd.objective.agreement / max(len(rows), 1) ** 0.5
    column_norms = stored.rough_squares().sqrt_()
    excess.addcmul_(column_norms, torch.linalg.vector_norm(rows), value=-factor)


def _is_as_good_as_random(residual: Tensor, stored: StoredJacobian) -> bool:
    """Whether r is a fair test. If it is alike in all samples, it cannot show a mix-up of them."""
    if len(stored.shapes) > 1:
        return False
    samples, outputs = stored.shapes[0]
    if samples < 2:
        return False
    least_spread = residual.view(samples, outputs).std(0).min()
    return bool(least_spread > _MIN_RESIDUAL_SPREAD * residual.abs().max())
