"""The thresholds for "within rounding", under the module that each chiefly serves.

ε is the machine epsilon of the dtype at hand, and a *rounding* is a relative error of ε. A name
that ends in `_ROUNDINGS` is a multiple of ε, and one that ends in `_EPSILON_POWER` is an exponent.
A threshold of exactly ε, or of √ε for half of the digits, may also stand where it is used.
"""

# objective/accuracy.py

# A computed loss is taken to be right to this many ε, relative to its size, as it comes from many
# rounded operations. With less, searches would chase noise. With more, runs would stop early.
LOSS_NOISE_ROUNDINGS = 16
# Cancellation in the closure can blur the loss by far more than its own rounding. A relative change
# of up to ε to this power, which is the last third of the digits, may be put down to that.
CANCELLATION_EPSILON_POWER = 2 / 3
# Below float64, two ways to one derivative may each be wrong by this many ε. It matters in 16 bits.
DERIVATIVE_ERROR_ROUNDINGS = 4

# core/stopping/faults.py

# To sample the noise, each coordinate moves by about this many ε times its scale. That changes how
# the closure's operations round, and is too short for curvature to matter.
NOISE_PROBE_ROUNDINGS = 4
# To check the gradient, the largest move is ε to this power times the coordinate's scale. As for a
# central difference, that is well clear of both rounding error and higher derivatives.
GRADIENT_PROBE_EPSILON_POWER = 1 / 3

# core/stopping/objective_change.py

# Two evaluations count as the same if they agree to this many times the machine epsilon. With less,
# a sum in another order would restart the run. With more, a small real change would be missed.
SAME_EVALUATION_ROUNDINGS = 64

# core/stopping/progress.py

# A step that moves no coordinate by more than this many ε times its scale changes only last bits.
NEGLIGIBLE_MOVE_ROUNDINGS = 4

# core/stopping/quadratic_model.py

# A parameter may miss its optimal value by this many ε times its scale, because of rounding alone.
PARAMETER_ERROR_ROUNDINGS = 2
# An eigenvalue of the dense H is trusted if it exceeds the largest one's rounding error by this
# factor. With a smaller factor, noise could pass for positive curvature.
TRUSTED_EIGENVALUE_ROUNDINGS = 1000
# With H scaled to a unit diagonal, the gradient of a sum of squares f is a sum of terms of size up
# to √f. A slope within this many ε√f is taken as that sum's rounding error.
FLAT_SLOPE_ROUNDINGS = 3
# The square of this many ε is the least curvature by which a slope is divided. It keeps Newton's
# step finite along a direction with no curvature.
CURVATURE_FLOOR_ROUNDINGS = 10

# core/stopping/quick_tests.py

# While a run still makes progress, only growth by ε to the minus this power stops it. A sound run
# from a badly scaled start may well grow by 1/ε.
RUNAWAY_EPSILON_POWER = 2
# A loss is about to underflow if ε to this power, times the loss, is no longer a normal number.
# Differences of such losses, and products of their gradients, begin to lose digits.
UNDERFLOW_EPSILON_POWER = 2

# search/levenberg/mini_batch.py

# λ stays above this many epsilons times the trace of G. Below that it would be lost in the rounding
# of G, so that nothing would keep it from drifting to zero.
LEAST_BATCH_DAMPING_ROUNDINGS = 1

# search/line_search.py

# The exact search finds the step to this power of epsilon. φ is flat at its minimum, so a step that
# has half of the digits gives a loss that has them all.
EXACT_SEARCH_EPSILON_POWER = 0.5

# search/paths.py

# A coordinate counts as on its bound once the step is within this many epsilons of the one that
# takes it there. Otherwise rounding could leave it just short of a bound that it should reach.
BOUND_ARRIVAL_ROUNDINGS = 4

# search/step.py

# A first step is at least this power of epsilon times the largest parameter. Rounding then leaves
# about half of its digits, whereas a step of length 1 might not change a huge parameter at all.
FIRST_LENGTH_EPSILON_POWER = 0.5

# methods/hessian_free.py

# CG is not asked for a residual below this many epsilons times ‖g₀‖, which stands for the rounding
# in the gradient. To fit that rounding, it would run off along directions of no curvature.
LEAST_CG_RESIDUAL_ROUNDINGS = 10

# methods/newton.py

# The least nonzero shift, in epsilons. A smaller one would be lost in the rounding of the diagonal
# and of the factorisation.
LEAST_HESSIAN_SHIFT_ROUNDINGS = 100

# curvature/covariance.py

# With columns of unit norm, a singular value below this many roundings for each column may be
# rounding error alone. J then counts as rank-deficient.
COVARIANCE_RANK_ROUNDINGS = 10

# curvature/gauss_newton.py

# The dampings that `gain` tries in turn, relative to G's diagonal. It takes the first that can be
# factored, because any more would hide a part of the decrease that is still to be had.
NEGLIGIBLE_DAMPING_ROUNDINGS = (1, 100, 10_000)

# curvature/gradient_differences.py

# The step relative to a coordinate's size. A central difference has a truncation error of order h²
# and a rounding error of order ε/h, and this power balances the two.
GRADIENT_DIFFERENCE_STEP_EPSILON_POWER = 1 / 3

# curvature/hessian.py

# A bound on the relative error of autograd's products. Half of the digits are left to cancellation.
AUTOGRAD_HESSIAN_EPSILON_POWER = 1 / 2
# The same for central differences. At best they reach the power 2/3, if the scales are well chosen.
DIFFERENCED_HESSIAN_EPSILON_POWER = 1 / 3
# The rounding error that the check allows in each gradient that it subtracts.
HESSIAN_CHECK_GRADIENT_ROUNDINGS = 100

# curvature/systems/kernel.py

# A shift of zero cannot be inverted. It is raised by this many roundings of the kernel's trace,
# which is enough for the factorisation to succeed on a singular kernel.
KERNEL_ZERO_SHIFT_ROUNDINGS = 100

# curvature/systems/normal.py

# A Cholesky pivot that is a share p of its diagonal entry has a relative error of about ε/p.
# With few parameters QR is cheap, so it takes over once half of the digits are lost.
SMALL_SYSTEM_PIVOT_EPSILON_POWER = 0.5
# With many parameters QR is costly, so it takes over only once a pivot has about one digit left.
LARGE_SYSTEM_PIVOT_ROUNDINGS = 30

# curvature/systems/precision.py

# Weights are quotients of λ and the shift. When only λ changes, the few operations that form them
# may round differently. Weights that agree this closely count as the same, so their matrix is kept.
EQUAL_WEIGHTS_ROUNDINGS = 4

# curvature/systems/qr.py

# Without the SVD, √shift must exceed this many roundings of its column's norm. A smaller one would
# not keep the triangular factor from being singular to rounding.
QR_SHIFT_ROUNDINGS = 10

# curvature/systems/row_space.py

# The rounding error of a row, in machine epsilons of its norm. So much of it does not count as
# left outside the basis, or the search would go on adding rows to explain rounding.
SAMPLED_ROW_ROUNDINGS = 4
# The rounding error of ‖row‖² − ‖image‖², in machine epsilons of ‖row‖². A smaller difference
# does not count as missed energy.
MISSED_ENERGY_ROUNDINGS = 100

# curvature/systems/sketched.py

# The preconditioner's shift is at least this many roundings of BᵀB's diagonal. Woodbury's identity
# subtracts, and with a smaller shift the difference would be all rounding.
NYSTROM_SHIFT_ROUNDINGS = 100

# curvature/systems/sparse.py

# The least shift, relative to JᵀJ's diagonal. Without it, rounding would decide the step in
# directions that the residuals do not determine, such as a translation of a whole pose graph.
SPARSE_SHIFT_ROUNDINGS = 100

# jacobian/compression.py

# Each eigenvalue of the second moments counts as at least this many roundings of the largest. Its
# true value may be that large, whatever is computed for it, so its axis is not free to leave out.
MOMENT_EIGENVALUE_ROUNDINGS = 1

# graph/owners.py

# A row's growth counts as a power of two if it is within this power of epsilon of one, relatively.
# A tighter test would take rounding for a second owner, and a looser one would miss a weak owner.
OWNER_GROWTH_EPSILON_POWER = 0.5

# graph/sample_rows.py

# Lower bound on a class's curvature, in roundings of its slope. The true class may have a
# probability of zero, and so no curvature. The bound lets a finite residual carry its slope.
MERGED_CLASS_CURVATURE_ROUNDINGS = 1

# graph/terms.py

# An entry has a residual only if its curvature exceeds |slope| times this power of epsilon. Below
# that, slope / √curvature would be so large that its rounding swamped the other residuals.
RESIDUAL_CURVATURE_EPSILON_POWER = 0.5

# linalg/anderson.py

# Added to the unit diagonal of the normal equations in step 1. Near convergence the differences
# eₖ − eᵢ are almost parallel, and rounding alone would otherwise decide the coefficients.
ANDERSON_RIDGE_ROUNDINGS = 100

# linalg/least_squares.py

# With columns of unit norm, a singular value below this many roundings times √columns, relative to
# the largest, may be rounding error alone. It counts as zero.
SINGULAR_VALUE_ROUNDINGS = 10

# linalg/symmetric.py

# The first shift tried on a semidefinite matrix, relative to its diagonal. A much smaller one would
# be lost in the diagonal's rounding.
SEMIDEFINITE_SHIFT_ROUNDINGS = 10
# A pivot this small beside its diagonal entry is cancellation error, and is not divided by.
SEMIDEFINITE_PIVOT_ROUNDINGS = 100
# The trust region's least shift, relative to the largest eigenvalue in magnitude. It prevents a
# division by zero, and is too small to alter an eigenvalue that exceeds its own rounding.
TRUST_REGION_SHIFT_EPSILON_POWER = 2
# A negative eigenvalue that is smaller than this beside the largest may be an error of the matrix.
# The step is not extended to the boundary along it.
HARD_CASE_EPSILON_POWER = 0.5

# minima/verdict.py

# Cancellation within f is taken to cost the loss at most this share of its digits.
RESCUE_NOISE_EPSILON_POWER = 0.25

# gradient_check.py

# The first h, relative to the parameters. It balances the difference's truncation error, of order
# h⁴, against its rounding error, of order ε/h.
GRADIENT_CHECK_STEP_EPSILON_POWER = 1 / 5
# A relative error this small is agreement, and no shorter step is tried.
GRADIENT_CHECK_AGREEMENT_EPSILON_POWER = 1 / 2
# The default tolerance. It is far looser than a difference's best accuracy, ε to the power 4/5, so
# that a right gradient passes on a badly scaled loss too.
GRADIENT_CHECK_TOLERANCE_EPSILON_POWER = 1 / 3
