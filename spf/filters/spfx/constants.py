"""The tuned constants of SPF-X, for N particles.

Lengths are in standard deviations of the prior, and residuals in those of the sensor's noise.
Ψ is the effective sample size in per cent. Divergences are Kullback-Leibler's, in nats.
"""


def tolerance(particles: int) -> float:
    """The divergence that a Gaussian approximation may cost in one step."""
    return min(0.02, 8 / particles)


def max_components(particles: int, unknowns: int, measured: int, is_costly: bool) -> int:
    """The size of the mixture. An iteration calls the model 1 + 7 × unknowns times for each.

    More particles tighten the tolerance and so add iterations. The size therefore grows as N^⅔.
    """
    budget = min(716_800 * (particles / 256) ** (2 / 3) / (COSTLY_CALL if is_costly else 1), 2e7)
    return max(1, int(budget / (unknowns + 3) / (unknowns + max(3, measured)) ** 2))


FLAGGED_DIVERGENCE = 0.1  # a step whose approximation costs more is flagged
NEGLIGIBLE_NATS = 15.0  # a log weight this far below the largest does not matter
ALLOCATION_POWER = 0.8  # draws are shared out by this power of the weights, so light modes last
COSTLY_CALL = 8  # a call of an integrator, or of untraced code, counts as this many

GOOD_PSI = 80.0  # below this, a better proposal is sought
FAIR_PSI = 50.0  # below this, the proposal is refitted to the sample
TRUSTED_PSI = 20.0  # below this, the step is flagged

# Scouts
ANCHOR_SPREAD = 3.0  # the standard deviation of their starting points
TARGET_SPREAD = 1.5  # the standard deviation of the residuals that they aim for
SCOUT_TOLERANCE = 0.5  # a scout stops when a step promises a smaller fall in its cost
PARTICLES_PER_SCOUT = 8
MIN_SCOUTS, MAX_SCOUTS = 64, 256
GAUSS_NEWTON_STEPS = 12
NEWTON_STEPS, MAX_NEWTON_LENGTH = 50, 4.0  # on a likelihood, which has no residuals
MIN_CURVATURE = 1e-6  # of a log-likelihood

# The Laplace approximation
LAPLACE_SCOUTS = 16
LAPLACE_STEPS = 6
LAPLACE_START_SETS = 16  # sets of starting points, of which each step takes one
MIN_LAPLACE_DRAWS = 128  # under an integrator, where not all the particles are drawn
LINEAR_WITHIN = 1.0  # how well the linearisation at the mode must predict each scout's residual
BULK_RADIUS = 4.0  # past this distance from the mode, that allowance grows
MAX_UNCONVERGED = 2  # scouts that may disagree with the mode because they have not yet arrived

# The Gaussian mixture
MAX_ITERATIONS = 8
CROSS_TERMS_PER_UNKNOWN = 4  # the mixed second derivatives that are measured
BIMODAL_NATS = 0.02  # a sensor this nonlinear may give one component two modes
MIN_OVERLAP = 4  # the components, or draws, that must overlap at a typical point
OVERLAP_PROBES = 16  # the points at which that is measured
NOTABLE_NATS = 0.3  # the least change of a log volume or a log-likelihood that is acted on
DEFENSIVE_SPLITS = 0.1  # the share of components that are split without regard to the measurement

# Windows
SHORT_WINDOW = 5  # steps, after which the mixture takes over if it can
MAX_WINDOW_MOVES, MAX_WINDOW_STEPS = 12, 64  # where it cannot
MAX_BRANCHES = 16  # the windows that one step samples
MAX_DERIVATIVES = 100_000  # of the model, to measure the curvature for one local proposal

# Local proposals
DEGREES_OF_FREEDOM = 12
STEEP = 10.0  # a proposal follows the level set in directions where the residual's slope is greater
BISECTIONS = 8  # to find the logarithm of a proposal's width on a likelihood
CURVATURE_STEP = 0.1  # of the finite differences, in the proposal's own widths
CURVATURE_WEIGHT = 3.0
MAX_TURN = 0.3  # the radians by which a level set may turn within one width of a proposal
MIN_SHEAR_STEPS, MAX_SHEAR_STEPS = 2, 16
SHEAR_RADIUS = 5.0  # there is no shear beyond this many widths, plus √dimension
PARTICLES_PER_PROPOSAL = 4
MATCHING_ROUNDS = 10  # to match the mixture to the posterior at the proposals' centres
DEFENSIVE_SHARE = 0.02  # of the draws, which come from a Student-t over the whole prior

# Adaptive importance sampling
ADAPTATION_ROUNDS = 2
REFITTING_ROUNDS = 8
MAX_FITTED_DRAWS = 4096
MAX_FITTED_COMPONENTS = 4
DRAWS_PER_DIMENSION = 25  # the effective draws that one fitted component needs
EM_ROUNDS = 3
INERTIA = 0.3  # the share of its old weight that a local proposal keeps

# The bootstrap proposal
MIN_BATCHES, MAX_BATCHES = 4, 32  # of N draws each
MIN_BOOTSTRAP_PSI = 10.0  # in per cent of N. Below this, scouts take over
TAIL = 0.01  # the outer share of a sample, where a Gaussian fitted to it is not trusted
