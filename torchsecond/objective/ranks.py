"""Sums, means and other exchanges between the ranks of a process group.

With no group, each operation returns this process's own value and exchanges nothing.

A collective hangs if one rank never joins it, because it has raised an exception or taken another
branch. So each operation begins with a *handshake*: a small collective of fixed shape, in which
every rank states its purpose. A rank that has raised joins the next handshake to report that. If
one has failed, or the purposes differ, all ranks raise.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

# A purpose is an integer. That of an exchange of tensors is their size in bytes, so the others are
# negative. This one is to find the largest of the ranks' integers, which the handshake carries.
_PURPOSE_AGREE = -1
# This one is to leave the block of `Ranks.together`.
_PURPOSE_FINISH = -2
# Stands for the number of the rank that has failed, if none has.
_NO_RANK = -1


def _default_ranks() -> "Ranks":
    """Unpickle the ranks of the default group. Pickles refer to this function by its name."""
    if not dist.is_initialized():
        raise RuntimeError(
            "This optimizer was pickled with a process group. Call init_process_group first."
        )
    return Ranks(dist.group.WORLD)


class Ranks:
    """The processes whose losses are averaged. All must call the same methods in the same order.

    Attributes:
        group: the `ProcessGroup`, or None for a single process.
    """

    def __init__(self, group: object = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                f"process_group must be a ProcessGroup, such as dist.group.WORLD, not {group!r}."
            )
        self.group: dist.ProcessGroup | None = group
        # A group that was taken from a model is not copied or pickled: the copy takes its own.
        self._is_adopted = False
        self._device = torch.device("cpu")
        # Whether the last handshake raised on all ranks. None would then join a further one.
        self._is_failure_known_to_all = False

    @property
    def count(self) -> int:
        return 1 if self.group is None else self.group.size()

    def __deepcopy__(self, memo: dict[int, object]) -> "Ranks":
        return Ranks(None if self._is_adopted else self.group)

    def __reduce__(self) -> tuple[Callable[[], "Ranks"], tuple[()]]:
        if self.group is None or self._is_adopted:
            return Ranks, ()
        if self.group is not dist.group.WORLD:
            raise TypeError(
                "Only the default process group can be pickled. Save state_dict() instead."
            )
        return _default_ranks, ()

    def _handshake(self, purpose: int, value: int = 0, has_failed: bool = False) -> int:
        """Check that all ranks are alive and have one purpose. Returns the largest `value`."""
        own_failure = dist.get_rank() if has_failed else _NO_RANK
        # One maximum gives both the highest purpose and, by the negated copy, the lowest.
        message = torch.tensor(
            [own_failure, purpose, -purpose, value], dtype=torch.int64, device=self._device
        )
        dist.all_reduce(message, dist.ReduceOp.MAX, self.group)
        failed_rank, highest_purpose, negated_lowest_purpose, largest_value = message.tolist()

        has_any_failed = failed_rank != _NO_RANK
        are_out_of_step = highest_purpose != -negated_lowest_purpose
        self._is_failure_known_to_all = has_any_failed or are_out_of_step
        if has_any_failed:
            raise RuntimeError(
                f"Another rank raised an exception; see the traceback of rank {failed_rank}."
            )
        if are_out_of_step:
            raise RuntimeError(
                "The ranks are out of step. Give each the same trainable parameters, options and "
                "budgets, and make the same calls on each."
            )
        return largest_value

    @contextmanager
    def together(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Wraps all the work of one call, so that an exception on one rank is raised on all.

        The handshakes use the device of the first trainable parameter.
        """
        for tensor in parameters:
            if tensor.requires_grad:
                self._device = tensor.device
                break
        self._is_failure_known_to_all = False
        try:
            yield
        except Exception:
            if self.group is not None and not self._is_failure_known_to_all:
                # The handshake raises here too, but the original exception says more.
                with suppress(RuntimeError):
                    self._handshake(_PURPOSE_FINISH, has_failed=True)
            raise
        if self.group is not None:
            self._handshake(_PURPOSE_FINISH)

    def most(self, count: int) -> int:
        """The largest of the ranks' counts."""
        return count if self.group is None else self._handshake(_PURPOSE_AGREE, count)

    def least(self, count: int) -> int:
        """The smallest of the ranks' counts."""
        return -self.most(-count)

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on any rank."""
        return flag if self.group is None else bool(self.most(int(flag)))

    def share_of(self, count: int) -> tuple[range, int]:
        """Number the items of all ranks in one sequence, given that this rank has `count` of them.

        Returns the numbers of this rank's items, and the total count.
        """
        if self.group is None:
            return range(count), count
        counts = torch.cat(self.gather(torch.tensor([count], device=self._device))).tolist()
        start = sum(counts[: dist.get_rank(self.group)])
        return range(start, start + count), sum(counts)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks. The argument is not changed."""
        if not self._begin_exchange([tensor]):
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total

    def mean(self, tensor: Tensor) -> Tensor:
        """The mean over the ranks. The argument is not changed."""
        return tensor if self.group is None else self.means([tensor])[0]

    def means(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The mean of each tensor over the ranks, with one handshake for all."""
        shares = [(tensor / self.count).contiguous() for tensor in tensors]
        if self._begin_exchange(shares):
            for share in shares:
                dist.all_reduce(share, group=self.group)
        return shares

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """The tensor of each rank, in the order of the ranks. All must have one shape."""
        tensor = tensor.contiguous()
        if not self._begin_exchange([tensor]):
            return [tensor]
        parts = [torch.empty_like(tensor) for _ in range(self.count)]
        dist.all_gather(parts, tensor, group=self.group)
        return parts

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite the tensors with those of the first rank."""
        if self.group is not None and self._begin_exchange(tensors):
            for tensor in tensors:
                dist.broadcast(tensor, dist.get_global_rank(self.group, 0), group=self.group)

    def _begin_exchange(self, tensors: Sequence[Tensor]) -> bool:
        """Make the handshake for these tensors. Returns False if there is no exchange to make."""
        if self.group is None or not tensors:
            return False
        self._handshake(purpose=sum(tensor.nbytes for tensor in tensors))
        return True

    @contextmanager
    def adopting_ddp_group(self) -> Iterator[None]:
        """If there is no group, take that of a DistributedDataParallel model run in this block.

        Such a model averages gradients but not losses. Left alone, its ranks would search
        differently, call the closure a different number of times, and hang.
        """
        if self.group is not None or not (dist.is_available() and dist.is_initialized()):
            yield
            return

        def adopt(module: torch.nn.Module, _inputs: object) -> None:
            wrapper = DistributedDataParallel._get_active_ddp_module() or module
            if isinstance(wrapper, DistributedDataParallel):
                self.group = wrapper.process_group
                self._is_adopted = True

        with torch.nn.modules.module.register_module_forward_pre_hook(adopt):
            yield
