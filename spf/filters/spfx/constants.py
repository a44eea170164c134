"""Every constant of SPF-X. Lengths are in prior standard deviations, residuals in the noise's."""

# Scouts
ANCHOR_SPREAD = 3.0  # of where scouts start
TARGET_SPREAD = 1.5  # of the residuals that they aim for
FEW_SCOUTS = 16
FEW_STEPS = 6
LINEAR_WITHIN = 1.0  # how well the mode's linear model must predict every scout's residual
BULK = 4.0  # past this distance from the mode, that allowance grows
MOST_STRAGGLERS = 2  # scouts still on their way, whose word does not count
SETTLED = 0.5  # a scout stops when a step promises less than this fall in its cost
PARTICLES_PER_SCOUT = 8
SCOUT_LIMITS = (64, 256)
SCOUT_STEPS = 12
NEWTON_LIMITS = (50, 4.0)  # on a likelihood: the most steps, and the longest
FLATTEST = 1e-6  # the least curvature that a likelihood is taken to have

# Patches
DEGREES_OF_FREEDOM = 12
STEEP = 10.0  # a patch bends to follow the directions where the residual's slope is above this
STEEP_IF_UNTRACED = 50.0  # since bending calls the model often
BISECTIONS = 8  # of the logarithm of a patch's width on a likelihood
PROBE = 0.1  # the step, in a patch's own widths, over which curvature is measured
CURVATURE_WEIGHT = 3.0
MOST_TURN = 0.3  # radians that a level set may turn within one width of a patch
BEND_STEP_LIMITS = (2, 16)
BEND_REACH = 5.0  # a patch is straight past this many widths, plus √dimension
SPACING = 1.0  # the least Mahalanobis distance between patches
NEGLIGIBLE_LOG_MASS = 15.0
PARTICLES_PER_PATCH = 4
MOST_PATCHES = 256
FIT_ROUNDS = 10
SHARE_POWER = 0.8  # below 1, so that faint patches get more than their mass
DEFENSIVE_SHARE = 0.02
BUDGET = 100_000  # derivatives of the model for one patch, to measure its curvature
DERIVATIVES_AT_ONCE = 2_000_000

# Mending
MENDING_ROUNDS = 2
MOST_PILOT = 4096
EM_ROUNDS = 3
INERTIA = 0.3  # the say that the old shares keep
REFITTING_ROUNDS = 8
FITTED_PARTS = 4
DRAWS_PER_DIMENSION = 25  # effective ones, to fit patches to a sample

# Grades of Ψ, in per cent
GOOD_PSI = 80.0  # below this a better proposal is sought
PSI_PER_DIMENSION = 1.0  # what patches may fall short of that, as their tails cost some
FAIR_PSI = 50.0
TRUSTED_PSI = 20.0  # below this a step is flagged

# The carried belief
DIVERGENCE_BUDGET = 4.0  # refit a Gaussian when that loses under this ÷ particles, in nats
MOST_DIVERGENCE = 0.01  # and never more than this, lest a faint mode be lost
FLAGGED_DIVERGENCE = 0.1  # a forced refit that loses more than this is flagged
KERNEL_COVER = 3.0  # effective particles needed per cell of process noise for a mixture prior
FEW_CELLS = 8.0  # up to here a mixture is as good as extending the window, and cheaper
SURPRISE = 9.0  # NIS in excess of its mean that puts a measurement in the prior's tail
FEWEST_KERNELS = 8.0  # effective ones behind a posterior, or 2 % of all; else it is flagged
MOST_MOVES = 12
MOST_LEGS = 64
SIMULATED_MOVES = 4  # what a diffusion's path counts as

# Hypotheses
MOST_BRANCHES = 16  # in one step
MOST_COMPARED = 48  # in pairs, for merging: the fainter ones are pooled at once
ALIKE = 1e-3  # in nats: two hypotheses that are so alike merge, whatever their weights
MOST_GAP = 30.0  # in nats, from a point mass to a density
FLAGGED_SHARE = 0.1  # of the weight, in doubtful hypotheses

# Simulation, in batches of `particles` draws
FEWEST_BATCHES = 4
MOST_BATCHES = 32
PILED_MOVES = 4  # in all windows, from which noise that is not Gaussian is simulated
TAIL = 0.01  # the outer share of a sample, of which it says little
FEWEST_PSI = 10.0  # effective draws, in per cent of a batch, below which scouts take over
