"""Makes fitted parameters differentiable, by the implicit function theorem."""

import torch
from torch import Tensor

from torchsecond.curves.inputs import Curves
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.solver import free_parameters


@torch.enable_grad()
def differentiable(misfit: Misfit, curves: Curves, params: Tensor, converged: Tensor) -> Tensor:
    """The same numbers, with a graph. A fit that did not converge passes no gradient, and so spoils no other.

    The loss's gradient g stays zero in the free parameters as the data change, so they change by −H⁻¹·dg.
    """
    index = converged.nonzero()[:, 0]
    if not len(index):
        return params.clone().requires_grad_()
    curves, solved = curves.rows(index), params[index]
    here = solved.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(misfit.losses(curves, here).sum(), here, create_graph=True)
    columns = [
        torch.autograd.grad(total, here, retain_graph=True, materialize_grads=True)[0] for total in gradient.sum(0)
    ]
    hessian, free = torch.stack(columns, 1), free_parameters(curves, solved, gradient.detach())
    moved = torch.zeros_like(solved)
    if free is not None and curves.lower is not None and curves.upper is not None:
        walls = torch.where(free, 0, torch.where(solved <= curves.lower, curves.lower, curves.upper))
        moved = walls - walls.detach()
        gradient = gradient + (hessian @ moved[..., None])[..., 0]
    sizes = hessian.diagonal(0, 1, 2).abs()
    units = torch.where((sizes > 0) & (True if free is None else free), sizes.rsqrt(), 0)
    scaled = hessian * units[:, None] * units[..., None] + (units == 0).diag_embed()
    change = -units * torch.linalg.solve_ex(scaled, (units * (gradient - gradient.detach()))[..., None]).result[..., 0]
    return params.index_add(0, index, change + moved)
