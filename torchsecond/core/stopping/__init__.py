"""Decides when a run stops, and with which status. docs/statuses.md states the rule for users.

A *run* is all the iterations on one objective. It may span many calls of `step`. A *verdict* is
the decision that the run is over, with a status and a message. It is reached in two stages:

1. `progress.py` watches the accepted steps, and notices when the loss has stopped falling. That
   costs little, but cannot tell a minimum from a method that is stuck.
2. `verdict.py` then tests the point. It builds a quadratic model of the loss from the Hessian
   (`quadratic_model.py`), and compares the decrease that the model predicts with the rounding
   error of the loss. If the model is wrong, `faults.py` looks for the cause in the closure.

The other modules:

- `spectrum.py` solves the quadratic model of a small problem, by the Hessian's eigenvalues.
- `model_budget.py` limits the Hessian products that a quadratic model may take.
- `quick_tests.py` has the reasons to stop that need no closure call, such as a met tolerance.
- `objective_change.py` tells whether a call of `step` continues the run of the call before.
- `standstill.py` notices a loop of `step` calls that gets nowhere.
- `messages.py` words each reason to stop.
"""
