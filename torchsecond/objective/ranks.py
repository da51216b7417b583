"""Reduction over the ranks of a process group. With no group, each operation does nothing.

Each one begins with a meeting: a collective of fixed shape, in which every rank says what it has come for. A rank
that raises comes to say that instead. So no rank waits for one that has failed, or has gone another way.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

# What a rank may come for, besides exchanging so many bytes.
_TO_AGREE, _TO_FINISH = -1, -2


def _default_ranks() -> "Ranks":
    if not dist.is_initialized():
        raise RuntimeError(
            "This optimizer was pickled with a process group. Call init_process_group first."
        )
    return Ranks(dist.group.WORLD)


class Ranks:
    """The processes whose losses are averaged."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                f"process_group must be a ProcessGroup, such as dist.group.WORLD, not {group!r}."
            )
        self.group: Any = group
        self._adopted = False
        self._device = torch.device("cpu")
        self._all_know_of_failure = False

    @property
    def count(self) -> int:
        return 1 if self.group is None else self.group.size()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return Ranks(None if self._adopted else self.group)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is None or self._adopted:
            return Ranks, ()
        if self.group is not dist.group.WORLD:
            raise TypeError(
                "Only the default process group can be pickled. Save state_dict() instead."
            )
        return _default_ranks, ()

    def _meet(self, purpose: int, value: int = 0, has_failed: bool = False) -> int:
        """The largest of the ranks' values."""
        words = [dist.get_rank() if has_failed else -1, purpose, -purpose, value]
        said = torch.tensor(words, dtype=torch.int64, device=self._device)
        dist.all_reduce(said, dist.ReduceOp.MAX, self.group)
        failed, highest, negated_lowest, value = said.tolist()
        self._all_know_of_failure = failed >= 0 or highest != -negated_lowest
        if failed >= 0:
            raise RuntimeError(
                f"Another rank raised an exception; see the traceback of rank {failed}."
            )
        if highest != -negated_lowest:
            raise RuntimeError(
                "The ranks are out of step. Give each the same trainable parameters, options and budgets, "
                "and make the same calls on each."
            )
        return value

    @contextmanager
    def together(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Around all the work of one call, so that an exception anywhere on one rank is raised on all."""
        self._device = next(
            (tensor.device for tensor in parameters if tensor.requires_grad), self._device
        )
        self._all_know_of_failure = False
        try:
            yield
        except Exception:
            if self.group is not None and not self._all_know_of_failure:
                with suppress(RuntimeError):
                    self._meet(_TO_FINISH, has_failed=True)
            raise
        if self.group is not None:
            self._meet(_TO_FINISH)

    def most(self, count: int) -> int:
        return count if self.group is None else self._meet(_TO_AGREE, count)

    def least(self, count: int) -> int:
        return -self.most(-count)

    def any(self, flag: bool) -> bool:
        return flag if self.group is None else bool(self.most(int(flag)))

    def share_of(self, count: int) -> tuple[range, int]:
        """If each rank has so many items, the numbers of this rank's among them all, and how many there are in all."""
        if self.group is None:
            return range(count), count
        counts = torch.cat(self.gather(torch.tensor([count], device=self._device))).tolist()
        start = sum(counts[: dist.get_rank(self.group)])
        return range(start, start + count), sum(counts)

    def sum(self, tensor: Tensor) -> Tensor:
        if not self._meet_to_exchange([tensor]):
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor if self.group is None else self.means([tensor])[0]

    def means(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        shares = [(tensor / self.count).contiguous() for tensor in tensors]
        if self._meet_to_exchange(shares):
            for share in shares:
                dist.all_reduce(share, group=self.group)
        return shares

    def gather(self, tensor: Tensor) -> list[Tensor]:
        if not self._meet_to_exchange([tensor := tensor.contiguous()]):
            return [tensor]
        parts = [torch.empty_like(tensor) for _ in range(self.count)]
        dist.all_gather(parts, tensor, group=self.group)
        return parts

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite the tensors with the first rank's."""
        if self._meet_to_exchange(tensors):
            for tensor in tensors:
                dist.broadcast(tensor, dist.get_global_rank(self.group, 0), group=self.group)

    def _meet_to_exchange(self, tensors: Sequence[Tensor]) -> bool:
        """Whether there is anything to exchange, and anyone to do it with."""
        if self.group is None or not tensors:
            return False
        self._meet(sum(tensor.nbytes for tensor in tensors))
        return True

    @contextmanager
    def adopting(self) -> Iterator[None]:
        """Take the group of any DistributedDataParallel model that runs inside this block.

        Such a model averages gradients but not losses. Left alone, its ranks would search differently,
        call the closure a different number of times, and hang.
        """
        if self.group is not None or not (dist.is_available() and dist.is_initialized()):
            yield
            return

        def notice(module: torch.nn.Module, _: Any) -> None:
            wrapper = DistributedDataParallel._get_active_ddp_module() or module
            if isinstance(wrapper, DistributedDataParallel):
                self.group, self._adopted = wrapper.process_group, True

        with torch.nn.modules.module.register_module_forward_pre_hook(notice):
            yield
