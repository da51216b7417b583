"""The thresholds for "within rounding", under the module that each chiefly serves.

ε is the machine epsilon of the dtype at hand, and a *rounding* is a relative error of ε. A name
that ends in `_ROUNDINGS` is a multiple of ε, and one that ends in `_EPSILON_POWER` is an exponent.
Some thresholds of exactly ε, or of √ε for half of the digits, are written inline and not here.

Throughout, H is the Hessian, J the Jacobian of the residuals, and λ the damping. A *shift* is what
is added to a matrix's diagonal before it is factored. A coordinate's *scale* is its typical size.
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

# To sample the noise in the loss, each coordinate moves by about this many ε times its scale. That
# changes how the closure's operations round, and is too short for curvature to matter.
NOISE_PROBE_ROUNDINGS = 4
# Where terms cancel, as in 1 − cos x, so short a move may leave every term as it was. So a second
# sample moves by ε to this power times the scale.
LONG_NOISE_PROBE_EPSILON_POWER = CANCELLATION_EPSILON_POWER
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

# core/stopping/spectrum.py

# An eigenvalue of the dense H is trusted if it exceeds the largest one's rounding error by this
# factor. With a smaller factor, noise could pass for positive curvature. The relative error here is
# the square of `Hessian.accuracy`: ε from autograd, but more from finite differences.
TRUSTED_EIGENVALUE_ROUNDINGS = 1000
# With H scaled to a unit diagonal, the gradient of a sum of squares f is a sum of terms of size up
# to √f. A slope within this many ε√f is taken as that sum's rounding error.
FLAT_SLOPE_ROUNDINGS = 3
# The square of this many ε is the least curvature by which a slope is divided. It keeps Newton's
# step finite along a direction with no curvature.
CURVATURE_FLOOR_ROUNDINGS = 10

# core/stopping/quick_tests.py

# A run that still makes progress counts as diverged or unbounded only once its loss or its largest
# parameter has grown by 1/ε to this power. A sound run from a badly scaled start may grow by 1/ε.
RUNAWAY_EPSILON_POWER = 2
# A loss is about to underflow if ε to this power, times the loss, is no longer a normal number.
# Differences of such losses, and products of their gradients, begin to lose digits.
UNDERFLOW_EPSILON_POWER = 2

# search/levenberg/batch_damping.py

# On mini-batches, λ stays above this many ε times `DampingState.batch_trace`, the scaled trace of
# JᵀJ. Below that it would be lost in JᵀJ's rounding, and nothing would keep it from drifting to 0.
LEAST_BATCH_DAMPING_ROUNDINGS = 1

# search/line_search.py

# The "exact" line search has a tolerance of ε to this power on the step. The loss along the line is
# flat at its minimum, so a step that has half of the digits gives a loss that has them all.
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

# Conjugate gradients are not asked for a residual below this many ε times the norm of the first
# gradient on the objective, which stands for the rounding in the gradient. To fit that rounding,
# they would run off along directions of no curvature.
LEAST_CG_RESIDUAL_ROUNDINGS = 10

# methods/newton.py

# The least shift tried on an H that is not positive definite, relative to its diagonal. A smaller
# one would be lost in the rounding of the diagonal and of the factorisation.
LEAST_HESSIAN_SHIFT_ROUNDINGS = 100

# curvature/covariance.py

# With J's columns scaled to unit norm, a singular value below this many ε times the number of
# columns may be rounding error alone. J then counts as rank-deficient.
COVARIANCE_RANK_ROUNDINGS = 10

# curvature/gauss_newton.py

# The dampings that `GaussNewtonMatrix.gain` tries in turn, relative to that matrix's diagonal. It
# takes the first that can be factored, as any more would hide a part of the remaining decrease.
NEGLIGIBLE_DAMPING_ROUNDINGS = (1, 100, 10_000)

# curvature/gradient_differences.py

# The step h of a Hessian product by differences of gradients, relative to a coordinate's size. A
# central difference has a truncation error of order h² and a rounding error of order ε/h, and this
# power balances the two.
GRADIENT_DIFFERENCE_STEP_EPSILON_POWER = 1 / 3

# curvature/hessian.py

# A bound on the relative error of Hessian products from autograd. It allows for cancellation to
# take half of the digits.
AUTOGRAD_HESSIAN_EPSILON_POWER = 1 / 2
# The same for central differences. At best they reach the power 2/3, if the scales are well chosen.
DIFFERENCED_HESSIAN_EPSILON_POWER = 1 / 3
# Autograd's Hessian product is checked against a difference of gradients. This is the rounding
# error that is allowed in each of those gradients.
HESSIAN_CHECK_GRADIENT_ROUNDINGS = 100

# curvature/systems/kernel.py

# Solving through the kernel JJᵀ needs the shift's inverse. So a shift of zero is raised by this
# many ε times the kernel's trace, which is enough to factor a singular kernel.
KERNEL_ZERO_SHIFT_ROUNDINGS = 100

# curvature/systems/normal.py

# A Cholesky pivot that is a share p of its diagonal entry has a relative error of about ε/p.
# With few parameters QR is cheap, so it takes over once half of the digits are lost.
SMALL_SYSTEM_PIVOT_EPSILON_POWER = 0.5
# With many parameters QR is costly, so it takes over only once a pivot has about one digit left.
LARGE_SYSTEM_PIVOT_ROUNDINGS = 30

# curvature/systems/precision.py

# The kernel and low-rank systems weight J's columns by quotients of λ and the shift. When only λ
# changes, the few operations that form these weights may round differently. Weights that agree this
# closely count as the same, so the kernel or subspace that was built from them is kept.
EQUAL_WEIGHTS_ROUNDINGS = 4

# curvature/systems/qr.py

# With too many parameters for an SVD, the QR system needs each √shift to exceed this many ε times
# the norm of its column of J. With less, the triangular factor could be singular to rounding.
QR_SHIFT_ROUNDINGS = 10

# curvature/systems/row_space.py

# The low-rank system builds a basis from sampled rows of J. A row's part outside that basis is
# ignored up to this many ε times its norm, or rows would go on being added to explain rounding.
SAMPLED_ROW_ROUNDINGS = 4
# A row's *missed energy* is ‖row‖² − ‖its projection on that basis‖². This many ε times ‖row‖² is
# taken off it as rounding error.
MISSED_ENERGY_ROUNDINGS = 100

# curvature/systems/sketched.py

# The Nyström preconditioner's shift is at least this many ε times the diagonal of its approximation
# to JᵀJ. Woodbury's identity subtracts, and with less the difference would be all rounding.
NYSTROM_SHIFT_ROUNDINGS = 100

# curvature/systems/sparse.py

# The least shift, relative to JᵀJ's diagonal. Without it, rounding would decide the step in
# directions that the residuals do not determine, such as a translation of a whole pose graph.
SPARSE_SHIFT_ROUNDINGS = 100

# jacobian/compression.py

# A layer is compressed to the leading eigenvectors of the second moments of its inputs and of its
# gradients. Each eigenvalue counts as at least this many ε times the largest. Its true value may be
# that large, whatever is computed for it, so its axis is not free to leave out.
MOMENT_EIGENVALUE_ROUNDINGS = 1

# graph/owners.py

# When the inputs are scaled by powers of two, a row that depends on just one input (its *owner*)
# grows by such a power. The relative tolerance of that test is ε to this power.
# A tighter test would take rounding for a second owner, and a looser one would miss a weak owner.
OWNER_GROWTH_EPSILON_POWER = 0.5

# graph/terms.py

# An output of the model gets the residual slope / √curvature, from the loss's derivatives in it,
# only if the curvature exceeds |slope| times ε to this power. Below that, the residual would be so
# large that its rounding swamped the others.
RESIDUAL_CURVATURE_EPSILON_POWER = 0.5

# linalg/anderson.py

# Added to the unit diagonal of the normal equations for Anderson's mixing coefficients. Near
# convergence the differences of residuals are almost parallel, and rounding alone would otherwise
# decide the coefficients.
ANDERSON_RIDGE_ROUNDINGS = 100

# linalg/least_squares.py

# With columns of unit norm, a singular value below this many roundings times √columns, relative to
# the largest, may be rounding error alone. It counts as zero.
SINGULAR_VALUE_ROUNDINGS = 10

# linalg/symmetric.py

# The first shift tried on a semidefinite matrix, relative to its diagonal. A much smaller one would
# be lost in the diagonal's rounding.
SEMIDEFINITE_SHIFT_ROUNDINGS = 10
# `semidefinite_root` takes a pivot of up to this many ε times its diagonal entry for cancellation
# error, and does not divide by it.
SEMIDEFINITE_PIVOT_ROUNDINGS = 100
# The trust region's least shift, relative to the largest eigenvalue in magnitude. It prevents a
# division by zero, and is too small to alter an eigenvalue that exceeds its own rounding.
TRUST_REGION_SHIFT_EPSILON_POWER = 2
# In the trust region's "hard case", the step is extended to the boundary along the eigenvector of a
# negative eigenvalue. Not so if that eigenvalue's magnitude is within ε to this power of zero,
# relative to the largest, as it may then be an error of the matrix.
HARD_CASE_EPSILON_POWER = 0.5

# minima/verdict.py

# In a batched `minimize`, cancellation within the function is taken to cost the loss at most this
# share of its digits. After a rescue by Newton's method, the loss's rounding error is therefore
# divided by ε to this power.
RESCUE_NOISE_EPSILON_POWER = 0.25

# gradient_check.py

# The first step h of the five-point difference, relative to the parameters. It balances the
# truncation error, of order h⁴, against the rounding error, of order ε/h.
GRADIENT_CHECK_STEP_EPSILON_POWER = 1 / 5
# Once gradient and difference agree to ε to this power, relatively, no shorter step is tried.
GRADIENT_CHECK_AGREEMENT_EPSILON_POWER = 1 / 2
# The default tolerance. It is far looser than a difference's best accuracy, ε to the power 4/5, so
# that a right gradient passes on a badly scaled loss too.
GRADIENT_CHECK_TOLERANCE_EPSILON_POWER = 1 / 3

# curves/differences.py

# Slopes that differ by at most this many times their rounding show no curvature.
SAME_SLOPE_ROUNDINGS = 8

# curves/model.py

# Two ways of computing a curve agree if they differ by at most this many roundings of its size.
SAME_CURVE_ROUNDINGS = 100

# curves/verdict.py

# J is singular if its condition number, with unit columns, times this many roundings for each
# parameter is above 1.
CURVE_RANK_ROUNDINGS = 10

# glm/basis.py

# A dependent column that was computed from others has been rounded about this many times.
DEPENDENT_COLUMN_ROUNDINGS = 4

# glm/solvers/convergence.py

# η takes a few operations, and a step that moves it by less than their rounding cannot be refined.
PREDICTOR_ROUNDINGS = 4

# glm/solvers/objective.py

# Each row's loss takes several operations, and each of them rounds.
GLM_LOSS_ROUNDINGS = 16
