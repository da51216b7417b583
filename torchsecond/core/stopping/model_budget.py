"""Limits the Hessian products that the convergence test spends on one quadratic model.

The limits are shares of the *work*: the closure calls on trials and the method's products, since
the run began. So the test costs little beside the method. There are three cases, which
docs/statuses.md also has as a table:

- A *first* model is one before any rescue. Most runs end with it, so it gets a small share.
- A *thorough* model is one after a rescue. It may cost about as much as all the work.
- A model from finite differences gets the least, as each product takes two closure calls.
"""

from typing import NamedTuple

from torchsecond.curvature.hessian import Hessian


class ModelBudget(NamedTuple):
    """Limits on the Hessian products for one model."""

    max_dense_size: int
    """H is formed, at one product for each parameter, if there are at most this many."""
    max_cg_iterations: int
    """Otherwise conjugate gradients take at most this many iterations, of one product each."""


# Lets a short run be tested properly.
_MIN_THOROUGH_BUDGET = ModelBudget(max_dense_size=100, max_cg_iterations=20)
# Bounds the time of a long run's test, and the memory of its dense H.
_MAX_BUDGET = ModelBudget(max_dense_size=2000, max_cg_iterations=250)
# A product costs about two closure calls, so a thorough solve costs about as much as the work.
_WORK_PER_THOROUGH_CG_ITERATION = 2

# A first model takes this many products for each unit of work.
_FIRST_MODEL_SHARE_OF_WORK = 0.2
# It may take more while they write at most this many numbers in all, which takes some milliseconds.
# So a small graph is tested thoroughly at once.
_NEGLIGIBLE_ENTRIES = 2**23
# Conjugate gradients need about as many products again for their preconditioner, so the two limits
# allow a similar cost.
_MIN_FIRST_BUDGET = ModelBudget(max_dense_size=8, max_cg_iterations=3)

# The two closure calls of a product by differences count against `max_eval`. One such product for
# every 16 units of work adds at most an eighth to the run's cost.
_WORK_PER_DIFFERENCE_PRODUCT = 16
# After a short run, that share would allow no product at all.
_MIN_DIFFERENCE_BUDGET = ModelBudget(max_dense_size=4, max_cg_iterations=2)


def model_budget(hessian: Hessian, work: int, is_thorough: bool) -> ModelBudget:
    """The limits for a model that is made from the products of `hessian`."""
    if hessian.path == "differences":
        products = work // _WORK_PER_DIFFERENCE_PRODUCT
        budget = _at_least(ModelBudget(products, products), _MIN_DIFFERENCE_BUDGET)
        cg_iterations = min(budget.max_cg_iterations, _MAX_BUDGET.max_cg_iterations)
        return ModelBudget(budget.max_dense_size, cg_iterations)

    thorough = ModelBudget(work, work // _WORK_PER_THOROUGH_CG_ITERATION)
    thorough = _at_least(thorough, _MIN_THOROUGH_BUDGET)
    thorough = _at_most(thorough, _MAX_BUDGET)
    if is_thorough:
        return thorough

    entries_per_product = len(hessian.point.x) + hessian.entries
    negligible_products = _NEGLIGIBLE_ENTRIES // entries_per_product
    products = max(int(_FIRST_MODEL_SHARE_OF_WORK * work), negligible_products)
    first = _at_least(ModelBudget(products, products), _MIN_FIRST_BUDGET)
    return _at_most(first, thorough)


def _at_least(budget: ModelBudget, floor: ModelBudget) -> ModelBudget:
    return ModelBudget(
        max(budget.max_dense_size, floor.max_dense_size),
        max(budget.max_cg_iterations, floor.max_cg_iterations),
    )


def _at_most(budget: ModelBudget, ceiling: ModelBudget) -> ModelBudget:
    return ModelBudget(
        min(budget.max_dense_size, ceiling.max_dense_size),
        min(budget.max_cg_iterations, ceiling.max_cg_iterations),
    )
