"""Every constant of SPF-X. Lengths are in prior standard deviations, residuals in the noise's."""


def tolerance(particles: int) -> float:
    """The nats that a Gaussian, or a kernel, may lose in a step."""
    return min(0.02, 8 / particles)


def most_kernels(particles: int, unknowns: int, readings: int = 0, is_dear: bool = False) -> int:
    """A bank's budget. A kernel calls the model at most 1 + 7 × unknowns times a trial.

    More particles also bring more trials, so the kernels grow more slowly than they do.
    """
    budget = min(716_800 * (particles / 256) ** (2 / 3) / (DEAR_CALL if is_dear else 1), 2e7)
    return max(1, int(budget / (unknowns + 3) / (unknowns + max(3, readings)) ** 2))


FLAGGED_DIVERGENCE = 0.1  # nats: a step that is forced to lose more is flagged
FAINT_NATS = 15.0  # what weighs so much less than the rest is negligible
SHARE_POWER = 0.8  # below 1, so that what is faint gets more than its weight

# Grades of Ψ, in per cent
GOOD_PSI = 80.0  # below this a better proposal is sought
FAIR_PSI = 50.0
TRUSTED_PSI = 20.0  # below this a step is flagged

# Scouts
ANCHOR_SPREAD = 3.0  # of where scouts start
TARGET_SPREAD = 1.5  # of the residuals that they aim for
FEW_SCOUTS = 16
FEW_STEPS = 6
PATTERNS = 16  # of where the few scouts start
FEW_DRAWS = 128  # that show, under an integrator, whether a Gaussian will do
LINEAR_WITHIN = 1.0  # how well the mode's linear model must predict every scout's residual
BULK = 4.0  # past this distance from the mode, that allowance grows
MOST_STRAGGLERS = 2  # scouts still on their way, whose word does not count
SETTLED = 0.5  # a scout stops when a step promises less than this fall in its cost
PARTICLES_PER_SCOUT = 8
SCOUT_LIMITS = (64, 256)
SCOUT_STEPS = 12
NEWTON_LIMITS = (50, 4.0)  # on a likelihood: the most steps, and the longest
FLATTEST = 1e-6  # the least curvature that a likelihood is taken to have

# The bank
DEAR_CALL = 8  # what a call of an integrator, or of untraced code, counts as
MOST_TRIALS = 8
PRODUCTS_PER_UNKNOWN = 4  # of the mixed second derivatives that are measured
FOLD = 0.02  # nats of scatter in the readings, from which a kernel may hold two modes
COVER = 4  # the kernels, or draws, that must overlap
NOTABLE_NATS = 0.3  # the least shrinking that is worth another trial
BLIND_SHARE = 0.1  # of the kernels, narrowed without regard to the measurement
PROBES = 16  # the draws at which the kernels' overlap is measured

# Windows
MOST_EXACT_LEGS = 5  # where a bank could take over
MOST_MOVES = 12  # and where it could not
MOST_LEGS = 64
MOST_BRANCHES = 16  # windows in one step
PATCH_BUDGET = 100_000  # derivatives of the model for one patch, to measure its curvature

# Patches
DEGREES_OF_FREEDOM = 12
STEEP = 10.0  # a patch bends to follow the directions where the residual's slope is above this
BISECTIONS = 8  # of the logarithm of a patch's width on a likelihood
PROBE = 0.1  # the step, in a patch's own widths, over which curvature is measured
CURVATURE_WEIGHT = 3.0
MOST_TURN = 0.3  # radians that a level set may turn within one width of a patch
BEND_STEP_LIMITS = (2, 16)
BEND_REACH = 5.0  # a patch is straight past this many widths, plus √dimension
PARTICLES_PER_PATCH = 4
FIT_ROUNDS = 10
DEFENSIVE_SHARE = 0.02

# Mending
MENDING_ROUNDS = 2
MOST_PILOT = 4096
EM_ROUNDS = 3
INERTIA = 0.3  # the say that the old shares keep
REFITTING_ROUNDS = 8
FITTED_PARTS = 4
DRAWS_PER_DIMENSION = 25  # effective ones, to fit patches to a sample

# Blind draws
BATCH_LIMITS = (4, 32)  # of `particles` draws each
TAIL = 0.01  # the outer share of a sample, of which it says little
FEWEST_PSI = 10.0  # effective draws, in per cent of a batch, below which scouts take over
