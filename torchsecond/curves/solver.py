"""Levenberg-Marquardt on a batch: the optimizer's rules for damping, with each fit's numbers in a row of a tensor."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.inputs import Curves
from torchsecond.curves.misfit import Misfit
from torchsecond.linalg.blocks import block_entries
from torchsecond.search.damping_rules import FIRST_DAMPING, damping_factor, unit_free_scale
from torchsecond.search.step import LEAST_GAIN

# A block of curves with this many points in all stays in the cache while the model works on it.
_BLOCK_POINTS = 2**15
# Most fits are over by then. The others lie in curved valleys, where a correction earns its cost.
_TRIALS_BEFORE_CORRECTING = 15
_CORRECTIONS = 2


class Quadratic(NamedTuple):
    """Each fit's model of its loss."""

    params: Tensor
    loss: Tensor
    noise: Tensor
    gradient: Tensor
    matrix: Tensor


class Solution(NamedTuple):
    params: Tensor
    iterations: Tensor
    has_ended: Tensor
    """Whether no step was left to take, as against no budget."""


def blocks(curves: Curves) -> Iterator[slice]:
    count = max(block_entries(_BLOCK_POINTS, curves.y) // curves.y.shape[-1], 1)
    return (slice(start, start + count) for start in range(0, len(curves.y), count))


def by_blocks(curves: Curves, work: Callable[[Curves, slice], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    parts = list(blocks(curves))
    if len(parts) == 1:
        return work(curves, parts[0])
    return tuple(map(torch.cat, zip(*(work(curves.rows(rows), rows) for rows in parts))))


def free_parameters(curves: Curves, params: Tensor, gradient: Tensor) -> Tensor | None:
    """Those that no bound holds. None if there are no bounds."""
    if curves.lower is None or curves.upper is None:
        return None
    return ~(((params <= curves.lower) & (gradient >= 0)) | ((params >= curves.upper) & (gradient <= 0)))


def granularity(params: Tensor, diagonal: Tensor) -> Tensor:
    """What rounding the parameters adds to each loss, even at its minimum."""
    return (2 * torch.finfo(params.dtype).eps * params * diagonal.sqrt()).square_().sum(-1)


def _quadratic(misfit: Misfit, curves: Curves, params: Tensor, damping: Tensor) -> Quadratic:
    def work(block: Curves, rows: slice) -> tuple[Tensor, ...]:
        caution = 1.0 if misfit.loss == "linear" else (damping[rows, None] / FIRST_DAMPING).clamp(0.01, 1)
        model = misfit.linearised(block, params[rows], caution)
        whitened = model.whitened
        return model.loss, model.noise, model.gradient, whitened @ whitened.mT

    return Quadratic(params, *by_blocks(curves, work))


class _DampedSystem:
    """G + λ·diag(scale) for each fit, in the units that make the scale 1."""

    def __init__(self, here: Quadratic, curves: Curves, scale: Tensor, damping: Tensor) -> None:
        self._here, self._curves, self._damping, self._units = here, curves, damping, scale.rsqrt()
        self._factor(free_parameters(curves, here.params, here.gradient))

    def _factor(self, free: Tensor | None) -> None:
        self._free_units = units = self._units if free is None else self._units * free
        matrix = self._here.matrix * units[:, None] * units[..., None]
        matrix.diagonal(0, 1, 2).add_(self._damping[:, None])
        self._lu = torch.linalg.lu_factor_ex(matrix)[:2]

    def solve(self, gradient: Tensor) -> Tensor:
        return -self._free_units * torch.linalg.lu_solve(*self._lu, (gradient * self._free_units)[..., None])[..., 0]

    def inside(self, params: Tensor) -> Tensor:
        return params if self._curves.lower is None else params.clamp(self._curves.lower, self._curves.upper)

    def destination(self) -> Tensor:
        """A parameter that would leave its bounds is pinned to them, and the rest are solved for again."""
        here = self._here
        target = here.params + self.solve(here.gradient)
        if self._curves.lower is None:
            return target
        inside = self.inside(target)
        free = (self._free_units > 0) & (inside == target)
        pinned = torch.where(free, here.params, inside)
        self._factor(free)
        return self.inside(pinned + self.solve(here.gradient + _times(here.matrix, pinned - here.params)))

    def corrected(self, misfit: Misfit, target: Tensor) -> Tensor:
        """The target, bent along the valley: the residuals found there are solved for on the same factorisation."""
        here, pull = self._here, self._damping[:, None] / self._units.square()

        def work(block: Curves, rows: slice) -> tuple[Tensor, ...]:
            start, end = (misfit.linearised(block, params[rows], 1.0) for params in (here.params, target))
            return (start._replace(slope=end.slope).gradient,)

        for _ in range(_CORRECTIONS):
            correction = self.solve(by_blocks(self._curves, work)[0] + pull * (move := target - here.params))
            is_modest = (correction / self._units).norm(dim=-1) <= (move / self._units).norm(dim=-1) / 2
            target = self.inside(torch.where(is_modest[:, None], target + correction, target))
        return target


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(-1)


def _where(chosen: Tensor, new: Quadratic, old: Quadratic) -> Quadratic:
    return Quadratic(*(torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(new, old)))


def solve(misfit: Misfit, curves: Curves, max_iter: int) -> Solution:
    """Each iteration makes one trial for each fit that is still going, and reads the device once."""
    count, points, limits = *curves.y.shape, torch.finfo(curves.y.dtype)
    index, damping = torch.arange(count, device=curves.y.device), curves.y.new_full((count,), FIRST_DAMPING)
    solution = Solution(curves.start.clone(), torch.zeros_like(index), torch.zeros_like(index, dtype=torch.bool))
    here = _quadratic(misfit, curves, curves.start, damping)
    growth, last_fall, steps = torch.full_like(damping, 2), torch.full_like(damping, torch.inf), torch.zeros_like(index)
    memory: dict[str, Tensor] = {}
    for iteration in range(max_iter):
        diagonal = here.matrix.diagonal(0, 1, 2)
        scale = unit_free_scale(diagonal, here.params, 2 * here.loss[:, None], memory)
        system = _DampedSystem(here, curves, scale, damping)
        target = system.destination()
        move = target - here.params
        fall = -torch.linalg.vecdot(move, torch.add(here.gradient, _times(here.matrix, move), alpha=0.5))
        if iteration >= _TRIALS_BEFORE_CORRECTING:
            target = system.corrected(misfit, target)
        trial = _quadratic(misfit, curves, target, damping)
        # Where the loss can no longer judge a step, the model does, for as long as its falls keep shrinking.
        is_drowned, measured = fall.abs() <= here.noise, here.loss - trial.loss
        gain = torch.where(is_drowned & (measured >= -here.noise), 1, measured / fall)
        is_finite = (trial.matrix.sum((1, 2)) + trial.gradient.sum(1)).isfinite()
        is_kept = (gain > LEAST_GAIN) & (fall > 0) & is_finite
        is_least = fall.abs() <= torch.add(granularity(here.params, diagonal), here.loss, alpha=limits.eps / points)
        # A small fall that is owed to the damping alone ends nothing, unless longer steps have just failed.
        is_undamped = (
            (damping <= 100 * limits.eps) | (growth > 2) | (damping * move.square().mul_(scale).sum(-1) <= fall / 10)
        )
        has_ended = (is_least | (is_drowned & (fall >= last_fall))) & is_undamped
        has_ended |= (growth > 2**20) | ~here.loss.isfinite()
        here, steps = _where(is_kept, trial, here), steps + is_kept
        damping = (damping * torch.where(is_kept | is_least, damping_factor(gain), growth)).clamp_min_(10 * limits.eps)
        growth, last_fall = (
            torch.where(is_kept | is_least, 2, 2 * growth),
            torch.where(is_drowned & is_undamped, fall, torch.inf),
        )
        going = (~has_ended).nonzero()[:, 0]
        if len(going) < len(index) or iteration + 1 == max_iter:
            solution.params[index], solution.iterations[index], solution.has_ended[index] = (
                here.params,
                steps,
                has_ended,
            )
            if not len(going):
                break
            here, curves = Quadratic(*(part[going] for part in here)), curves.rows(going)
            index, damping, growth, last_fall, steps = (
                part[going] for part in (index, damping, growth, last_fall, steps)
            )
            memory = {name: part[going] for name, part in memory.items()}
    return solution
