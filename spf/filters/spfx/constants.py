"""The tuned constants of SPF-X, for N particles.

Errors are Kullback-Leibler divergences, in nats. Ψ is an effective sample size, in per cent.
"""

# Accuracy and cost
MAX_TOLERANCE = 0.02  # the error that a step may make, with up to 256 particles
BUDGET = 358_400  # operations in one pass of the Gaussian sum, with 256 particles
CALLS = 32  # of the model in an ordinary step, for each particle
COSTLY_CALL = 8  # a call of an integrator, or of untraced code, counts as this many
MAX_PASSES = 10  # of any refinement within a step
NEGLIGIBLE_NATS = 12.0  # a chance under e to the minus this does not matter
SERIOUS_ERROR = 0.2  # a component with such an error cannot be trusted
FAINT_SHARE = 0.1  # a smaller share of a variance is too faint for its shape to matter
SMALL_JUMP = 1 / 16  # of the variance that would explain a lost track at once

# Sampling
GOOD_PSI = 80.0  # below this, a better proposal is sought
FAIR_PSI = 50.0  # below this, Gaussians are fitted to the sample, and it is drawn again
TRUSTED_PSI = 20.0  # below this, another method takes over, or else the step is flagged
DRAWS_PER_DIMENSION = 25  # the effective draws that one fitted Gaussian needs
MAX_FITTED_DRAWS = 4096  # to which expectation maximisation is applied
MAX_FITTED_COMPONENTS = 4

# The Gaussian sum
SPLIT_MARGIN = 4  # a split aims for an error so many times under the tolerance
MERGE_COST = 1 / 32  # what merging may cost for each component that is left, in tolerances
KEPT_SHARE = 0.2  # of a step's work, which is the most components that merging leaves
MIN_COMPONENTS = 4  # that merging may always leave, and that splitting needs for each unknown
INFLATION = 2.5  # of the residuals' covariance, where components cannot be split
CONVERGED = 1.4  # a region fits a posterior that is not this much narrower, or this many σ away
CROSS_TERMS = 4  # the mixed second derivatives that are measured, for each unknown
MOVE_CROSS_TERMS = 10  # those that are measured in all, for a move that needs no split

# Scouts and their local proposals
SCOUT_SPREAD = 3.0  # of their starting points, in the prior's standard deviations
LAPLACE_SCOUTS = 16
MAX_SCOUTS = 256
STATIC_STEPS = 8  # the measurements of a static state that are sampled together
MAX_DERIVATIVES = 100_000  # of the model, to measure the curvature for one local proposal
DEGREES_OF_FREEDOM = 12  # of a proposal's Student-t
STEEP = 10.0  # a proposal follows the level set in directions where the residual's slope is greater
CURVATURE_WEIGHT = 3.0  # by which the model's curvature narrows a proposal
MAX_TURN = 0.3  # the radians by which a level set may turn within one width of a proposal
ALLOCATION_POWER = 0.8  # draws are shared out by this power of the weights, so light modes get more
DEFENSIVE_SHARE = 0.02  # of the draws, which come from a Student-t over the whole prior


def tolerance(particles: int) -> float:
    """The error that a step may make. Like the variance of Monte Carlo, it falls as 1 / N."""
    return MAX_TOLERANCE * min(1, 256 / particles)


def max_components(particles: int, unknowns: int, measured: int, cost: float) -> int:
    """The components that one pass may update, each for about (unknowns + 3)³ operations.

    More particles tighten the tolerance and so add passes. The budget therefore grows as N^⅔, and
    stops where merging, whose time is quadratic, would take over.
    """
    budget = BUDGET * min(particles / 256, 64) ** (2 / 3) / cost
    return max(1, int(budget / (unknowns + 3) / (unknowns + max(3, measured)) ** 2))


def can_split(components: int, unknowns: int) -> bool:
    """Whether so many components are enough to split along each direction."""
    return components > MIN_COMPONENTS * unknowns
