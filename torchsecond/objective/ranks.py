"""Reduction over the ranks of a process group. With no group, each operation does nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


def _default_ranks() -> "Ranks":
    if not dist.is_initialized():
        raise RuntimeError("This optimizer was pickled with a process group. Call init_process_group first.")
    return Ranks(dist.group.WORLD)


class Ranks:
    """The processes whose losses are averaged."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(f"process_group must be a ProcessGroup, such as dist.group.WORLD, not {group!r}.")
        self.group = group
        self._adopted = False

    @property
    def count(self) -> int:
        return 1 if self.group is None else self.group.size()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return Ranks(None if self._adopted else self.group)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is None or self._adopted:
            return Ranks, ()
        if self.group is not dist.group.WORLD:
            raise TypeError("Only the default process group can be pickled. Save state_dict() instead.")
        return _default_ranks, ()

    def mean(self, tensor: Tensor) -> Tensor:
        if self.group is None:
            return tensor
        share = (tensor / self.count).contiguous()
        dist.all_reduce(share, group=self.group)
        return share

    def any(self, flag: bool, like: Tensor) -> bool:
        return flag if self.group is None else bool(self.mean(like.new_full((1,), float(flag), dtype=torch.float32)))

    def least(self, count: int, like: Tensor) -> int:
        if self.group is None:
            return count
        dist.all_reduce(counts := like.new_full((1,), count, dtype=torch.int64), dist.ReduceOp.MIN, self.group)
        return int(counts)

    @contextmanager
    def together(self, like: Tensor) -> Iterator[None]:
        """For a block with no collective in it: an exception on one rank is raised on all."""
        try:
            yield
        except Exception:
            self.any(True, like)
            raise
        if self.any(False, like):
            raise RuntimeError("Another rank raised an exception; see its traceback.")

    def gather(self, tensor: Tensor) -> list[Tensor]:
        if self.group is None:
            return [tensor]
        tensor = tensor.contiguous()
        parts = [torch.empty_like(tensor) for _ in range(self.count)]
        dist.all_gather(parts, tensor, group=self.group)
        return parts

    def broadcast(self, tensor: Tensor) -> None:
        """Overwrite the tensor with the first rank's."""
        if self.group is not None:
            dist.broadcast(tensor, dist.get_global_rank(self.group, 0), group=self.group)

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
