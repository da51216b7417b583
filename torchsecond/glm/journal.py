"""The budget, callback and history of a solver that runs without an optimizer."""

import time

from tqdm.auto import tqdm

from torchsecond.core.loop import Callback
from torchsecond.core.options import COMMON_RULES
from torchsecond.core.result import History, Record, Result, Status, Stop

_MAX_ITER = 200


class Journal:
    def __init__(self, max_iter: int | None = None, callback: Callback | None = None, progress: bool = False) -> None:
        COMMON_RULES["max_iter"].or_none().check("max_iter", max_iter)
        self._max_iter, self._callback = _MAX_ITER if max_iter is None else max_iter, callback
        self._bar = tqdm(total=max_iter) if progress else None
        self._history, self._began, self.evaluations = History(), time.perf_counter(), 0

    @property
    def iterations(self) -> int:
        return len(self._history) - 1

    def record(self, length: float, loss: float, grad_norm: float) -> Stop | None:
        """Note the start or an iteration. Returns the user's reason to stop, if there is one."""
        seconds = time.perf_counter() - self._began
        self._history.append(Record(len(self._history), self.evaluations, float(length), loss, grad_norm, seconds, 0))
        if self._bar is not None and self.iterations:
            self._bar.update()
        try:
            wish = self.iterations and self._callback is not None and self._callback(self._history[-1])
        except StopIteration:
            wish = True
        if wish:
            return Stop(Status.CALLBACK, f"Stopped by the callback after {self.iterations} iterations.")
        if self.iterations >= self._max_iter:
            return Stop(Status.MAX_ITER, f"Out of budget: max_iter={self._max_iter} is spent. Raise it.")
        return None

    def result(self, stop: Stop) -> Result:
        if self._bar is not None:
            self._bar.close()
        last = self._history[-1]
        return Result(last.loss, last.grad_norm, *stop, self.iterations, self.evaluations, 0, "design", self._history)
