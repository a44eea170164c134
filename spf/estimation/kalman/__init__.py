"""The algebra of the Kalman filter, in square-root form.

A Gaussian N(m, P) is held with a factor L of P = L Lᵀ, and functions of it are linearised in its
whitened coordinates u ~ N(0, I), where x = m + L u. So no covariance is ever subtracted from
another, and P may be singular.

- `update`: the Kalman update. Begin here.
- `linearization`: the first-order Taylor expansions of the EKF, and its prediction.
- `unscented`: the sigma points of the UKF, and its prediction.
- `posterior_linearization`: that regression, iterated over the posterior.
- `association`: the update by a scan in clutter.
- `batched_update`: many updates at once, for the ensemble filters and the particle flow.
"""

from spf.estimation.kalman.batched_update import BatchedUpdate
from spf.estimation.kalman.linearization import (
    Linear,
    linearize_error,
    linearize_move,
    predict_linearized,
)
from spf.estimation.kalman.unscented import (
    SigmaPoints,
    predict_unscented,
    regress_error,
    regress_move,
    sigma_points,
    unscented_nis,
    with_additive_noise,
)
from spf.estimation.kalman.update import (
    MAX_SHRINKAGE,
    KalmanUpdate,
    extended_update,
    kalman_update,
    shrinks_too_far,
)

__all__ = [
    "MAX_SHRINKAGE",
    "BatchedUpdate",
    "KalmanUpdate",
    "Linear",
    "SigmaPoints",
    "extended_update",
    "kalman_update",
    "linearize_error",
    "linearize_move",
    "predict_linearized",
    "predict_unscented",
    "regress_error",
    "regress_move",
    "shrinks_too_far",
    "sigma_points",
    "unscented_nis",
    "with_additive_noise",
]
