"""What each fit keeps from its trials: its damping, its rate of convergence and its kinks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.kinks import KinkUpdate
from torchsecond.search.levenberg.rule import FASTEST_DECAY, FIRST_DAMPING, damping_factor

# In a run of rejections λ grows by factors of 2, 4, 8, and so on.
_FIRST_GROWTH = 2.0
# A fit gives up when the factor reaches this. By then λ has grown by 57 orders of magnitude.
_LAST_GROWTH = 2.0**20
# The least λ, in units of the dtype's epsilon. Less would vanish beside a unit diagonal.
_LEAST_DAMPING = 10
# Within this factor of its least value, λ counts as fully lowered.
_NEAR_LEAST_DAMPING = 10


class Proposal(NamedTuple):
    """Each fit's next trial. Tensors are (fits,) unless they say otherwise."""

    target: Tensor
    """(fits, P)."""
    decrease: Tensor
    """As the quadratic model predicts it."""
    squared_length: Tensor
    """Of the move, in the damping's scale."""
    is_barely_damped: Tensor


class History(NamedTuple):
    """Tensors are (fits,) unless they say otherwise."""

    damping: Tensor
    """λ."""
    growth: Tensor
    """The factor on λ at the next rejection."""
    last_decrease: Tensor
    """The decrease predicted for the last trial, if it was accepted and barely damped; else NaN."""
    kink_curvature: Tensor
    """(fits, P, P): S of `kinks.py`."""
    steps: Tensor
    """The count of accepted trials."""
    trials: int
    """The count of all trials, which is the same for every fit."""

    @property
    def was_rejected(self) -> Tensor:
        """Whether the last trial was, and no kink explained that."""
        return self.growth > _FIRST_GROWTH

    @property
    def can_damp_more(self) -> Tensor:
        return self.growth < _LAST_GROWTH

    @property
    def is_at_least_damping(self) -> Tensor:
        return self.damping <= _NEAR_LEAST_DAMPING * least_damping(self.damping)


def first_history(start: Tensor) -> History:
    count, size = start.shape
    return History(
        damping=start.new_full((count,), FIRST_DAMPING),
        growth=start.new_full((count,), _FIRST_GROWTH),
        last_decrease=start.new_full((count,), torch.nan),
        kink_curvature=start.new_zeros(count, size, size),
        steps=start.new_zeros(count, dtype=torch.long),
        trials=0,
    )


def after_success(before: History, proposal: Proposal, gain_ratio: Tensor) -> History:
    """The history if every trial was accepted."""
    damping = before.damping * damping_factor(gain_ratio)
    return History(
        damping=damping.clamp_min_(least_damping(damping)),
        growth=torch.full_like(damping, _FIRST_GROWTH),
        last_decrease=proposal.decrease.masked_fill(~proposal.is_barely_damped, torch.nan),
        kink_curvature=before.kink_curvature,
        steps=before.steps + 1,
        trials=before.trials + 1,
    )


def where_accepted(is_accepted: Tensor, if_accepted: History, before: History) -> History:
    """`if_accepted`, from `after_success`, but with λ raised where the trial was rejected."""
    return if_accepted._replace(
        damping=torch.where(is_accepted, if_accepted.damping, before.damping * before.growth),
        growth=torch.where(is_accepted, if_accepted.growth, before.growth * 2.0),
        last_decrease=if_accepted.last_decrease.masked_fill(~is_accepted, torch.nan),
        steps=before.steps + is_accepted,
    )


def with_kink_update(history: History, before: History, update: KinkUpdate) -> History:
    """Where a kink explains a poor trial, its curvature takes the place of more damping."""
    lowered = (before.damping * FASTEST_DECAY).clamp_min_(least_damping(before.damping))
    return history._replace(
        damping=torch.where(update.explains_trial, lowered, history.damping),
        growth=history.growth.masked_fill(update.explains_trial, _FIRST_GROWTH),
        kink_curvature=update.curvature,
    )


def least_damping(like: Tensor) -> float:
    return _LEAST_DAMPING * torch.finfo(like.dtype).eps
