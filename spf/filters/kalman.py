"""The Kalman filters, which carry one Gaussian, and see any noise as its mean and covariance.

They differ only in how they linearise the model. The algebra is in `spf.estimation.kalman`.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from spf.base.flags import Flag
from spf.compiled.kalman import CompiledEKF, CompiledIEKF, CompiledUKF
from spf.compiled.smoother import CompiledHistory, CompiledPass
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.estimation.gauss_newton import posterior_mode
from spf.estimation.kalman import (
    Linear,
    kalman_update,
    linearize_error,
    predict_linearized,
    predict_unscented,
    regress_error,
    regress_move,
    sigma_points,
    with_additive_noise,
)
from spf.estimation.kalman.association import associate
from spf.estimation.kalman.posterior_linearization import regress_over_posterior
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR_OR_CLUTTER
from spf.filters.presentation import BLACK, GREY, JAZWINSKI_1970, ORANGE, PINK, WINE, Presentation
from spf.models.clutter import ClutterMeasurement
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.smoothing.backward import BackwardPass
from spf.smoothing.history import ForwardHistory
from spf.smoothing.iterated import IteratedPass
from spf.smoothing.rauch_tung_striebel import RTSStep, linearized_rts_step


@dataclass(frozen=True, kw_only=True)
class EKF(Filter):
    """Extended Kalman filter (Jazwinski, 1970). On a linear model it is the Kalman filter.

    The dynamics f and the sensor h are linearised at the mean, with Jacobians F and H. For process
    noise of covariance Q and sensor noise of covariance R,

        predict    x⁻ = f(x)                  P⁻ = F P Fᵀ + Q
        update     S  = H P⁻ Hᵀ + R           K  = P⁻ Hᵀ S⁻¹
                   x  = x⁻ + K (y − h(x⁻))    P  = P⁻ − K S Kᵀ

    Covariances are kept as square roots, so they stay positive. Its smoother is the extended
    Rauch-Tung-Striebel smoother. In `Clutter` it does probabilistic data association. It has no
    settings.
    """

    _presentation = Presentation("EKF", GREY, "s", "-.", JAZWINSKI_1970)
    _compiled = CompiledEKF
    _linearizes_by_value: ClassVar[bool] = False
    needs = (SENSOR_OR_CLUTTER, EQUATIONS)

    def predict(self, belief: Belief[Gaussian], transition: Transition, rng: Generator) -> Belief:
        return belief.replace(density=predict_linearized(belief.density, transition))

    def update(self, belief: Belief[Gaussian], measurement: Measurement, rng: Generator) -> Belief:
        prior = belief.density
        if isinstance(measurement, ClutterMeasurement):
            posterior, log_likelihood = associate(
                prior, measurement, self._linearize, self._linearizes_by_value
            )
            return belief.replace(density=posterior, log_likelihood=log_likelihood)
        measurement = with_additive_noise(prior, measurement)
        error = self._linearize(prior, measurement)
        noise = measurement.noise.gaussian
        posterior, log_likelihood, nis, is_ill_conditioned = kalman_update(prior, error, noise)
        belief = belief.replace(density=posterior, log_likelihood=log_likelihood, nis=nis)
        return belief.flagged(Flag.ROUNDING) if is_ill_conditioned else belief

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        return linearize_error(prior, measurement)

    def _backward(self, history: ForwardHistory) -> BackwardPass:
        return (CompiledPass if isinstance(history, CompiledHistory) else BackwardPass)(history)

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep:
        return linearized_rts_step(state, transition, state.mean)


@dataclass(frozen=True, kw_only=True)
class IEKF(EKF):
    """Iterated extended Kalman filter (Jazwinski, 1970).

    It predicts as the `EKF` does, but linearises the sensor at the posterior's mode x̂, which damped
    Gauss-Newton steps find from x⁻ (Bell and Cathey, 1993):

        x̂ = argmin (x − x⁻)ᵀ (P⁻)⁻¹ (x − x⁻) + (y − h(x))ᵀ R⁻¹ (y − h(x))
        x = x⁻ + K (y − h(x̂) − H (x⁻ − x̂))

    H, K and P are the EKF's, taken at x̂. Its smoother linearises all the steps along the smoothed
    trajectory, again and again until that settles.

    - `iterations`: the most Gauss-Newton steps in an update.
    """

    _presentation = Presentation("IEKF", BLACK, "P", "-.", JAZWINSKI_1970)
    _compiled = CompiledIEKF
    _linearizes_by_value = True

    iterations: int = 20

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        mode = posterior_mode(measurement, prior, self.iterations)
        return linearize_error(prior, measurement, mode)

    def _backward(self, history: ForwardHistory) -> BackwardPass:
        if history.model.sensors.cluttered:  # a scan has no one equation to linearise again
            return BackwardPass(history)
        return IteratedPass(history, self.iterations)


@dataclass(frozen=True, kw_only=True)
class UKF(EKF):
    """Unscented Kalman filter (Julier and Uhlmann, 2004).

    It takes the moments of f and h from 2n + 1 sigma points, and needs no derivatives. With Lᵢ the
    columns of a square root of P, the points and their weights are

        χ₀ = x                       w₀ = κ / (n + κ)
        χᵢ = x ± √(n + κ) Lᵢ         wᵢ = 1 / (2 (n + κ))

        predict    x⁻ = Σ wᵢ f(χᵢ)           P⁻ = Cov[f(χ)] + Q
        update     S  = Cov[h(χ)] + R        K  = Cov[χ, h(χ)] S⁻¹
                   x  = x⁻ + K (y − Σ wᵢ h(χᵢ))        P = P⁻ − K S Kᵀ

    The update takes new points, from x⁻ and P⁻. Process noise that is not additive joins the state,
    and adds to n.

    - `kappa`: κ, which spreads the points. By default it is max(3 − n, 0).
    """

    _presentation = Presentation(
        "UKF",
        ORANGE,
        "D",
        "-.",
        source="S. J. Julier and J. K. Uhlmann, Unscented filtering and nonlinear estimation, "
        "Proceedings of the IEEE 92(3), 2004.",
    )
    _compiled = CompiledUKF

    kappa: float | None = None

    def predict(self, belief: Belief[Gaussian], transition: Transition, rng: Generator) -> Belief:
        transition = transition.over(belief.density)
        return belief.replace(density=predict_unscented(belief.density, transition, self.kappa))

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        return regress_error(prior, measurement, sigma_points(prior.rank, self.kappa))

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep:
        moved = regress_move(state, transition.over(state), self.kappa)
        return RTSStep.of(state, moved.value, moved.deviations, transition.space)


@dataclass(frozen=True, kw_only=True)
class CKF(UKF):
    """Cubature Kalman filter (Arasaratnam and Haykin, 2009).

    It is the `UKF` with κ = 0, which leaves 2n points of equal weight:

        χᵢ = x ± √n Lᵢ        wᵢ = 1 / (2n)

    It has no settings.
    """

    _presentation = Presentation(
        "CKF",
        PINK,
        "D",
        "-.",
        source="I. Arasaratnam and S. Haykin, Cubature Kalman filters, IEEE Transactions on "
        "Automatic Control 54(6), 2009.",
    )
    _compiled = CompiledUKF

    kappa: float | None = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class IPLF(UKF):
    """Iterated posterior linearisation filter (García-Fernández et al., 2015).

    It predicts as the `UKF` does. But it regresses the sensor on sigma points of the posterior,
    and not of the prediction. From q = N(x⁻, P⁻), until q settles:

        h(x) ≈ A x + b + N(0, Ω)        by regression over q
        q ← the Kalman update of N(x⁻, P⁻) by that model

    Unlike the `IEKF`, it counts what the linear model leaves out as noise.

    - `kappa`: as in the `UKF`.
    - `iterations`: the most regressions in an update. With 1 it is the `UKF`.
    """

    _presentation = Presentation(
        "IPLF",
        WINE,
        "D",
        "-.",
        source="Á. F. García-Fernández, L. Svensson, M. R. Morelande and S. Särkkä, Posterior "
        "linearization filter: principles and implementation using sigma points, IEEE "
        "Transactions on Signal Processing 63(20), 2015.",
    )
    _linearizes_by_value = True

    iterations: int = 30

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        rule = sigma_points(prior.rank, self.kappa)
        return regress_over_posterior(prior, measurement, rule, self.iterations)
