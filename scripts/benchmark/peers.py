"""The peers' side of the benchmark. It runs in their own environment, and answers one JSON
request a line: the name of a job below, and its arguments."""

import json
import math
import sys
import time
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import particles
from particles import collectors, distributions, mcmc, state_space_models

DT, GRAVITY = 0.2, 9.81
MOVE = np.eye(4) + DT * np.eye(4, k=2)
FALL = np.array([0, -GRAVITY * DT**2 / 2, 0, -GRAVITY * DT])
PRIOR_MEAN, PRIOR_COV = np.array([0.0, 0, 1, 12]), 0.01 * np.eye(4)
PROCESS_COV, SENSOR_COV = np.diag([5e-4, 5e-4, 2.5e-3, 2.5e-3]), np.diag([1e-5, 1e-6])


def radar(x, cov):
    distance = np.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2)  # faster than np.hypot
    return distributions.MvNormal(
        np.column_stack([distance, np.arctan2(x[:, 1], x[:, 0])]), cov=cov
    )


class Projectile(state_space_models.StateSpaceModel):
    def PX0(self):  # `particles` measures its initial state, so start from the first prediction
        cov = MOVE @ PRIOR_COV @ MOVE.T + PROCESS_COV
        return distributions.MvNormal(MOVE @ PRIOR_MEAN + FALL, cov=cov)

    def PX(self, t, xp):
        return distributions.MvNormal(xp @ MOVE.T + FALL, cov=PROCESS_COV)

    def PY(self, t, xp, x):
        return radar(x, SENSOR_COV)


class RangeAngle(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.MvNormal(np.array([0.3, 0.4]), cov=np.diag([0.01, 0.02]))

    def PY(self, t, xp, x):
        return radar(x, np.diag([0.015, np.deg2rad(20)]) ** 2)


def bootstrap(model, observations, count):
    problem = state_space_models.Bootstrap(ssm=model, data=np.array(observations))
    smc = particles.SMC(fk=problem, N=count, ESSrmin=1.0, collect=[collectors.Moments()])
    smc.run()
    return smc


def particles_projectile(observations, count):
    return bootstrap(Projectile(), observations, count).summaries.moments[-1]["mean"].tolist()


def particles_range_angle(count):
    return bootstrap(RangeAngle(), [[0.2, 0.0]], count).summaries.moments[-1]["mean"].tolist()


def particles_range_angle_variance(count):
    """N × the mean squared error, by the usual estimate for self-normalised weights."""
    smc = bootstrap(RangeAngle(), [[0.2, 0.0]], count)
    return float(count * smc.W**2 @ ((smc.X - smc.W @ smc.X) ** 2).sum(axis=1))


class NoisyProjectile(state_space_models.StateSpaceModel):
    """`gusts` and `blur` are the logs of factors on the two noises' standard deviations."""

    def PX0(self):
        cov = MOVE @ PRIOR_COV @ MOVE.T + np.exp(2 * self.gusts) * PROCESS_COV
        return distributions.MvNormal(MOVE @ PRIOR_MEAN + FALL, cov=cov)

    def PX(self, t, xp):
        return distributions.MvNormal(xp @ MOVE.T + FALL, cov=np.exp(2 * self.gusts) * PROCESS_COV)

    def PY(self, t, xp, x):
        return radar(x, np.exp(2 * self.blur) * SENSOR_COV)


UNKNOWN = {
    "projectile": (
        NoisyProjectile,
        {"gusts": distributions.Normal(0, 0.5), "blur": distributions.Normal(0, 0.5)},
    ),
    "volatility": (
        state_space_models.StochVol,
        {
            "mu": distributions.Normal(0, 2),
            "rho": distributions.Beta(9, 1),
            "sigma": distributions.Gamma(2, 4),
        },
    ),
}


def particles_pmmh(problem, observations, count, iterations, start, cov):
    """It is spared its warm-up: it is given the posterior's mean and covariance."""
    model, priors = UNKNOWN[problem]
    prior = distributions.StructDist(priors)
    first, order = prior.rvs(size=1), [list(start).index(name) for name in prior.laws]
    for name, value in start.items():
        first[name] = value
    steps = 2.38**2 / len(order) * np.array(cov)[np.ix_(order, order)]
    chain = mcmc.PMMH(
        ssm_cls=model, prior=prior, data=np.squeeze(observations), Nx=count, niter=iterations,
        theta0=first, adaptive=False, rw_cov=steps,
    )  # fmt: skip
    with np.errstate(all="ignore"):
        chain.run()
    return {name: chain.chain.theta[name].tolist() for name in start}


def particles_log_likelihoods(problem, observations, count, repeats, values):
    model = state_space_models.Bootstrap(UNKNOWN[problem][0](**values), np.squeeze(observations))
    runs = [particles.SMC(fk=model, N=count, collect="off") for _ in range(repeats)]
    return [(run.run(), run.logLt)[1] for run in runs]


def stonesoup_projectile(observations, count):
    """In the frame that falls with the ball, as its linear models take no constant input."""
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import SystematicResampler
    from stonesoup.types.array import StateVector, StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import ParticleState
    from stonesoup.updater.particle import ParticleUpdater

    predictor = ParticlePredictor(
        LinearGaussianTimeInvariantTransitionModel(
            transition_matrix=MOVE, covariance_matrix=PROCESS_COV
        )
    )
    updater, start = ParticleUpdater(None, SystematicResampler()), datetime(2000, 1, 1)
    draws = np.random.default_rng().multivariate_normal(PRIOR_MEAN, PRIOR_COV, count)
    log_weights = np.full(count, -np.log(count))
    state = ParticleState(StateVectors(draws.T), log_weight=log_weights, timestamp=start)
    for step, (distance, bearing) in enumerate(observations, start=1):
        now, drop = start + timedelta(seconds=step * DT), GRAVITY * (step * DT) ** 2 / 2
        sensor = CartesianToBearingRange(
            ndim_state=4,
            mapping=(0, 1),
            noise_covar=SENSOR_COV[::-1, ::-1],
            translation_offset=StateVector([0, drop]),
        )
        detection = Detection([bearing, distance], timestamp=now, measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
        mean = np.ravel(state.mean) - np.array([0, drop, 0, GRAVITY * step * DT])
    return mean.astype(float).tolist()


def one_radar(x):
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def radar_jacobian(x):
    square = x[0] * x[0] + x[1] * x[1]
    distance = math.sqrt(square)
    return np.array(
        [[x[0] / distance, x[1] / distance, 0, 0], [-x[1] / square, x[0] / square, 0, 0]]
    )


def filterpy_ekf(observations):
    from filterpy.kalman import ExtendedKalmanFilter

    kalman, rows = ExtendedKalmanFilter(dim_x=4, dim_z=2), []
    kalman.x, kalman.P, kalman.F, kalman.B = PRIOR_MEAN.copy(), PRIOR_COV.copy(), MOVE, FALL
    kalman.Q, kalman.R = PROCESS_COV, SENSOR_COV
    for y in np.array(observations):
        kalman.predict(1.0)
        kalman.update(y, radar_jacobian, one_radar)
        rows.append((kalman.x_post, kalman.P_post))
    return rows[-1][0].tolist()


def filterpy_ukf(observations):
    from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

    points, rows = JulierSigmaPoints(4, kappa=0), []
    kalman = UnscentedKalmanFilter(4, 2, DT, one_radar, lambda x, dt: MOVE @ x + FALL, points)
    kalman.x, kalman.P = PRIOR_MEAN.copy(), PRIOR_COV.copy()
    kalman.Q, kalman.R = PROCESS_COV, SENSOR_COV
    for y in np.array(observations):
        kalman.predict()
        kalman.update(y)
        rows.append((kalman.x_post, kalman.P_post))
    return rows[-1][0].tolist()


KEPT = {}


def keep(observations):
    """Hold a long series, so that no timed job pays for reading it."""
    KEPT["observations"] = np.array(observations)


def statsmodels(method):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    matrices = {"design": np.eye(2, 4), "obs_cov": np.eye(2), "transition": MOVE}
    model = KalmanSmoother(2, 4, 4, selection=np.eye(4), state_cov=PROCESS_COV, **matrices)
    model.bind(KEPT["observations"])
    model.initialize_known(np.zeros(4), MOVE @ MOVE.T + PROCESS_COV)  # the first prediction
    if method == "run":
        return model.filter().filtered_state[:, 10_000].tolist()
    model.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return model.smooth().smoothed_state[:, 10_000].tolist()


@cache
def jax_bootstrap(count):
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(points, inputs):
        y, (moving, choosing) = inputs[0], jax.random.split(inputs[1])
        kicks = np.sqrt(PROCESS_COV) @ jax.random.normal(moving, (4, count))
        points = MOVE @ points + FALL[:, None] + kicks
        readings = jnp.stack([jnp.hypot(points[0], points[1]), jnp.arctan2(points[1], points[0])])
        weights = jax.nn.softmax(-0.5 / SENSOR_COV.diagonal() @ (y[:, None] - readings) ** 2)
        deviations = points - (mean := points @ weights)[:, None]
        places = (jnp.arange(count) + jax.random.uniform(choosing)) / count
        parents = jnp.searchsorted(weights.cumsum(), places)
        return points[:, parents], (mean, deviations * weights @ deviations.T)

    @jax.jit
    def run(observations):
        first, *keys = jax.random.split(jax.random.key(0), 1 + len(observations))
        points = PRIOR_MEAN[:, None] + np.sqrt(PRIOR_COV) @ jax.random.normal(first, (4, count))
        return jax.lax.scan(step, points, (observations, jnp.stack(keys)))[1]

    return run


def jax_projectile(observations, count):
    return np.asarray(jax_bootstrap(count)(np.array(observations))[0])[-1].tolist()


def filterpy_imm(observations, moves, process_cov, sensor_cov, mean, cov, chain):
    """On `manoeuvring`. Each step's estimate, its covariance, and the modes' probabilities."""
    from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator

    def measure(x):
        return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])

    def jacobian(x):
        square = x[0] ** 2 + x[1] ** 2
        return np.array([[*x[:2] / square**0.5, 0, 0], [-x[1] / square, x[0] / square, 0, 0]])

    class Radar(ExtendedKalmanFilter):
        def update(self, z):
            super().update(z, jacobian, measure)

    filters = [Radar(4, 2) for _ in moves]
    for one, move in zip(filters, moves, strict=True):
        one.x, one.P, one.F = np.array(mean), np.array(cov), np.array(move)
        one.Q, one.R = np.array(process_cov), np.array(sensor_cov)
    imm, steps = IMMEstimator(filters, np.full(3, 1 / 3), np.array(chain)), []
    for observation in np.array(observations):
        imm.predict(0)
        imm.update(observation)
        steps.append([*imm.x, *imm.P.ravel(), *imm.mu])
    return steps


def stonesoup_pda(scans, detection, intensity, gate):
    """On `clutter`. Each step's estimate and its covariance, in the order x, y, vx, vy."""
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.probability import PDAUpdater

    sensor = LinearGaussian(4, (0, 2), 100 * np.eye(2))
    moves = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(4)] * 2)
    updater, now, order, steps = PDAUpdater(sensor), datetime(2000, 1, 1), [0, 2, 1, 3], []
    hypothesiser = PDAHypothesiser(KalmanPredictor(moves), updater, intensity, detection, gate or 1)
    track = Track([GaussianState(np.zeros(4), np.diag([100.0, 9, 100, 9]), now)])
    for scan in scans:
        now += timedelta(seconds=1)
        detections = {Detection(np.array(y), now, measurement_model=sensor) for y in scan}
        hypotheses = hypothesiser.hypothesise(track, detections, now)
        is_detected = any(hypotheses)
        track.append(updater.update(hypotheses, True) if is_detected else hypotheses[0].prediction)
        steps.append([*track.mean.ravel()[order], *track.covar[order][:, order].ravel()])
    return steps


if __name__ == "__main__":
    for line in sys.stdin:
        job, *arguments = json.loads(line)
        before = time.process_time()
        result = globals()[job](*arguments)
        print(json.dumps([time.process_time() - before, result]), flush=True)
