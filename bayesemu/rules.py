"""The rules of thumb that decide what `be.fit` returns. Each rests on sizes, and none on a clock.

Retuning one changes new fits alone: a saved file holds whatever they decided. Priors are not here,
but in each model's table of parameters.
"""

# The route.
MOST_SAMPLED = 30  # Runs. With so few, NUTS is cheap and there is little shape to learn.
MOST_FIDELITIES_SAMPLED = 80  # With few high-fidelity runs, Laplace's intervals are too narrow.
MOST_SHAPE_SAMPLED = 200  # Runs. With more, NUTS on AdaptiveGP would take hours.
MOST_EXACT = 700  # Runs. Beyond it, exact algebra on every fold would take too long.
MOST_CELLS_APART = 40  # More unnamed cells are taken for a field.
RUNS_PER_DEFAULT_TERM = 3  # A linear trend is the default if it leaves so many runs for each term.
LEAST_FOR_LINEAR_TREND = 8

# A limit shows in runs that pile up against it.
PILE_SHARE = 0.1
PILE_WIDTH = 0.02  # Of the outputs' range.
LEAST_PILE = 3
# An output jumps from its limit if the gap is so many times the spacing of the nearest runs.
JUMP_SPACINGS = 5.0
JUMP_RUNS = 5

# A simulator is stochastic if so many points, and so large a share, have replicates that differ.
LEAST_REPLICATED = 5
LEAST_REPLICATED_SHARE = 0.1
# The noise varies if so many points have replicates, and is fitted to at most so many.
LEAST_NOISE_POINTS = 8
MOST_NOISE_POINTS = 500
NOISE_CUSHION = 0.1  # Replicates may agree by chance, so each variance gains this share of the fit.
NOISE_PASSES = 3

# Outputs are versions of one simulator if each correlates with the last, and has far fewer runs.
MOST_FIDELITIES = 4
MOST_RUNS_SHARE = 0.6
LEAST_CORRELATION = 0.7
LEAST_HIGH_FIDELITY_RUNS = 4

# The stack's members. Further kernels overfit, and are not worth compiling, with fewer runs.
RUNS_PER_INPUT_FOR_ADDITIVE = 7
RUNS_PER_INPUT_FOR_RIDGE = 4
LEAST_RUNS_FOR_RIDGE = 150
LEAST_RUNS_FOR_NETWORKS = 100
LEAST_INPUTS_FOR_NETWORKS = 5
# Networks on few runs and outputs gain nothing from longer training, which would dominate the fit.
MOST_RUNS_TRAINED_BRIEFLY = 128
MOST_OUTPUTS_TRAINED_BRIEFLY = 3
BRIEF_STEPS = 1000
RUNS_PER_INPUT_FOR_ONE = 300  # Runs so dense leave the form of the model little to add.
SMOOTH_ERROR = 0.02  # Of the sd. If that one misses by less, a smoother kernel is tried.
# Among local models each member is dear, so these two are tried only where they tend to win.
LOCAL_INPUTS_FOR_RIDGE = 10
LOCAL_RATIO_FOR_LOG = 30.0  # Of the greatest output to the least.

# Outputs may share components, if there are so many. A few pilots get the whole stack too.
LEAST_SHARED = 12
PILOTS = 8
OUTPUTS_PER_COMPONENT = 3  # With fewer, sharing would save nothing.
STACK_OPTIMISM = 3.0  # In log density over all the runs: what its choices add to its own score.
MOST_SHARED_LOSS = 1.15  # An output is fitted by itself if sharing raises its CRPS by this factor.

# Of so many outputs, the pilots choose the others' members, and where their searches start.
LEAST_GUIDED = 32
LEAST_WINS = 3  # A member stays if it has weight for so many pilots.
WARM_EVALUATIONS = 15
MOST_GUIDED_LOSS = 0.05  # In the pilots' log density for each run, once they are guided too.

# Searches have modes to miss, most often with few inputs. Small ones can afford further starts.
MOST_DEFAULT_STARTS = 6
STARTS_WORK = 2.5e6  # Starts times outputs times inputs times runs squared.
START_MARGIN = 0.2  # In log density for each parameter. A mode that gains less only fits noise.
LOCAL_STARTS = 3
MOST_INPUTS_FOR_LOCAL_STARTS = 12
MOST_RUNS_FOR_LOCAL_STARTS = 5000

# Of so many outputs, each gets less work: shorter searches, fewer members, and smaller blocks.
MANY_OUTPUTS = 16
MANY_LENGTHSCALES = 200  # Or outputs times inputs, of more than MOST_EXACT runs.
THRIFTY_EVALUATIONS = 40
THRIFTY_FIRST_EVALUATIONS = 10
THRIFTY_RATIO_FOR_LOG = 2.0
THRIFTY_MEMBERS = 2
THRIFTY_NEIGHBOURS = 32

# An input is logged if it spans this ratio, and logging cuts its unevenness to this share.
LOGGED_RATIO = 8.0
LOGGED_UNEVENNESS = 0.5

# Judging models, in a stack or in the contest.
MOST_JUDGED_CELLS = 48
MOST_ERROR = 1.2  # No gain in density is worth raising the RMSE by more than this factor.

# Of so many runs, the first fold drops members that are behind by so many standard errors.
LEAST_RUNS_FOR_RACE = 150
HOPELESS_ERRORS = 2.0
OUTCLASSED_ERRORS = 4.0  # To drop a whole kind of model, untried, for the score of its first.
MOST_MASKED = 400  # Runs. With more, a fold's smaller matrices are worth another program.

# The folds of `check` and `compare`.
FOLDS = 5
FOLDS_OF_FEW = 10
MOST_FOR_MANY_FOLDS = 60  # Runs.
# Tuning flatters a run's log density by about the parameters over the runs, which is then 0.005.
RUNS_PER_TUNED_PARAMETER = 200

# Stacking weights.
PRIOR_RUNS = 1.0  # For each member: a weak Dirichlet prior on the weights.
LEAST_WEIGHT = 0.04
MOST_REACH = 3.0  # Times the runs' range: how far outside it a member may predict between them.

# Recalibration of the error bars.
LEAST_WIDENING = 0.5
MOST_WIDENING = 10.0

# The contest for one model, which is a greedy search by leave-one-out elpd.
LEAST_CONTEST_RUNS = 8
MOST_CONTEST_RUNS = 200
MOST_CONTEST_RUNS_PER_INPUT = 10  # The larger of these two counts.
CONTEST_MARGIN = 1.0  # In log density over all the runs. A smaller gain is no reason to change.
CONTEST_STARTS = 2
RUNS_PER_TRIED_TERM = 2
UNEVEN_P_VALUE = 0.02  # Below it, the errors are uneven enough to try `KernelMixture`.

# Laplace's method gains nothing from the last digits of the mode. Few runs get more evaluations.
ROUGH_GAIN = 0.01
ROUGH_EVALUATIONS = (100, 400)
ROUGH_WORK = 40_000
# The delta method. Each direction costs a kernel at every point.
MOST_RANK = 8
NEGLIGIBLE_VARIANCE = 0.02

# Gradients. Beyond so many derivatives, those in the active subspace are kept.
MOST_DERIVATIVES = 800
LEAST_STACKED_GRADIENTS = 16  # Runs. Fewer leave a stack's folds too little, so TProcess is fitted.

# Fields.
POOLED_CELLS = 96
POOLED_LOG_SD = 1.0
MOST_SCREENED_COMPONENTS = 24
ENOUGH_VARIANCE = 0.99999
SCREENING_RUNS = 400  # Of more than MOST_EXACT runs, the screening fits take such a sample.
COMPONENT_GAIN = 0.01  # More components must lower the left-out RMSE by more than this share.

# Many runs. Beyond MOST_EXACT, a share is reserved to set the error bars.
RESERVED_SHARE = 0.2
MOST_RESERVED = 2000
# All of so many runs are inducing points. Of more, fewer are, as each run keeps a number for each.
MOST_INDUCING = 2048
INDUCING_VALUES = 2**25
BLOCK_PER_NEIGHBOUR = 2
BLOCK_GROWTH = 4  # Of the number of runs, from one scale of blocks to the next.
FIRST_EVALUATIONS = 30  # Enough to tell the inputs that matter, and so who is whose neighbour.
