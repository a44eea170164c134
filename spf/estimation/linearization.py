"""The former names of `spf.estimation.kalman`, until their last users have moved."""

from spf.estimation import kalman

Conditioned = kalman.KalmanUpdate
Linear = kalman.Linear
SHARPEST = kalman.MAX_SHRINKAGE
additive_over = kalman.with_additive_noise
condition = kalman.kalman_update
sigma_points = kalman.sigma_points
tangent_error = kalman.linearize_error
tangent_move = kalman.linearize_move
tangent_prediction = kalman.predict_linearized
