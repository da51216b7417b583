"""The one budget and the one count of a fit, which all of its stages share."""

import time

from tqdm.auto import tqdm

from torchsecond.core.loop import Callback
from torchsecond.core.options import COMMON_RULES, plain
from torchsecond.core.result import History, Record, Status, Stop

# As for an optimizer's `minimize`.
_DEFAULT_MAX_ITER = 10_000


class Budget:
    """Counts iterations against `max_iter`, and reports each to the callback and the progress bar.

    Use it in a `with` block, which closes the bar.
    """

    def __init__(
        self,
        max_iter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        max_iter = plain(max_iter)
        COMMON_RULES["max_iter"].or_none().check("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a record, but is {callback!r}.")
        self.max_iter = _DEFAULT_MAX_ITER if max_iter is None else max_iter
        self.iterations = 0
        self.evaluations = 0
        self.products = 0
        self.history = History()
        self._callback = callback
        self._bar = tqdm(total=max_iter, desc="fit_glm") if progress else None
        self._began = time.perf_counter()

    def __enter__(self) -> "Budget":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def is_spent(self) -> bool:
        return self.iterations >= self.max_iter

    def spent(self) -> Stop:
        return Stop(Status.MAX_ITER, f"Out of budget: max_iter={self.max_iter} is spent. Raise it.")

    def count_start(self, loss: float, grad_norm: float) -> None:
        """Count the evaluation that opens a stage. Only the first stage's enters the history."""
        self.evaluations += 1
        if not self.history:
            self._record(0.0, loss, grad_norm)

    def count_iteration(self, step_length: float, loss: float, grad_norm: float) -> Stop | None:
        """Count an accepted step. Returns a stop if the callback asks for one."""
        self.iterations += 1
        self._record(step_length, loss, grad_norm)
        if self._bar is not None:
            self._bar.set_postfix(loss=f"{loss:.6g}", grad_norm=f"{grad_norm:.2e}", refresh=False)
            self._bar.update()
        if not self._callback_asks_to_stop():
            return None
        return Stop(Status.CALLBACK, f"Stopped by the callback after {self.iterations} iterations.")

    def _record(self, step_length: float, loss: float, grad_norm: float) -> None:
        record = Record(
            iteration=self.iterations,
            evaluations=self.evaluations,
            step_length=step_length,
            loss=loss,
            grad_norm=grad_norm,
            seconds=time.perf_counter() - self._began,
            products=self.products,
        )
        self.history.append(record)

    def _callback_asks_to_stop(self) -> bool:
        try:
            return self._callback is not None and bool(self._callback(self.history[-1]))
        except StopIteration:
            return True
