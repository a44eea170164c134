"""Frames, stations, forces and signals, against brahe, ERFA and closed forms."""

import brahe
import erfa
import numpy as np
import pytest
from campaigns import (
    EGM2008,
    HIGH,
    LOW,
    PLACES,
    START,
    azimuth_and_elevation,
    flight,
    marini_murray,
    orbit,
    scenario,
    segment,
    station,
    sun_and_moon,
    sunlight,
    to_earth,
)
from numpy.testing import assert_allclose
from references import measurement_function
from scipy.integrate import solve_ivp

from spf.orbits.station_measure import station_body
from spf.orbits.troposphere import Troposphere, Weather

TIME = 5432.1
SHELLS = 6700, 7400, 12300, 42164


@pytest.fixture
def model(tmp_path):
    ends = [("ANGLE_1", 0, 10), ("ANGLE_1", 90000, 10)]
    segments = [segment(ends, name, ANGLE_TYPE="AZEL") for name in PLACES]
    return lambda **options: scenario(tmp_path, *segments, **options).model


def acceleration(model, state):
    return 1e3 * model.dynamics.rate(np.r_[state, model.prior.mean[6:]], TIME)[3:6]


def around(radius, count=5):
    for direction in np.random.default_rng(radius).normal(size=(count, 3)):
        yield np.r_[radius * direction / np.linalg.norm(direction), 5.0, -4.0, 3.0]


@pytest.mark.parametrize("frame", ["GCRF", "EME2000"])
def test_frames_and_stations(model, frame):
    sensors = model(frame=frame).sensors
    into = np.eye(3) if frame == "GCRF" else brahe.rotation_gcrf_to_eme2000()
    for time in 0.0, TIME, 89_000.0:
        now = next(iter(sensors.values())).measure.sky.at(time)
        assert_allclose([[*axis] for axis in now.axes], to_earth(time) @ into.T, atol=5e-9)
        for name in PLACES:
            body, theirs = (
                station_body(sensors[f"{name} angles"].measure.station, now),
                station(name),
            )
            assert_allclose([*body.position], into @ theirs(time), rtol=0, atol=3e-5)
            velocity = into @ (theirs(time + 1) - theirs(time - 1)) / 2
            assert_allclose([*body.velocity], velocity, rtol=0, atol=1e-7)


@pytest.mark.parametrize("degree", [0, 2, 8, 20])
def test_the_earth_the_sun_and_the_moon(model, degree):
    ours, (sun, moon) = model(gravity=degree), sun_and_moon(TIME)
    for state in (state for radius in SHELLS for state in around(radius)):
        at = 1e3 * state[:3]
        earth = brahe.accel_gravity_spherical_harmonics(at, to_earth(TIME), EGM2008, degree, degree)
        tides = brahe.accel_point_mass_gravity(at, sun, brahe.GM_SUN)
        tides += brahe.accel_point_mass_gravity(at, moon, brahe.GM_MOON)
        assert_allclose(acceleration(ours, state), earth + tides, rtol=0, atol=2e-10)
        rough = sum(
            f(START + TIME, at) for f in (brahe.accel_third_body_sun, brahe.accel_third_body_moon)
        )
        assert np.linalg.norm(tides - rough) < 0.02 * np.linalg.norm(tides)


def test_sunlight_and_the_shadow(model):
    lit, dark, sun = model(area_to_mass=1, drag=0), model(), sun_and_moon(TIME)[0]
    behind = -sun / np.linalg.norm(sun)
    aside = np.cross(behind, [0, 0, 1]) / np.linalg.norm(behind[:2])
    shares = []
    for depth in -9000, 3000, 42000:
        for offset in np.r_[5600, 6378 + depth * np.linspace(-0.006, 0.006, 13)]:
            state = np.r_[depth * behind + offset * aside, 0, 0, 0]
            if np.linalg.norm(state) > 6500:
                pressure = acceleration(lit, state) - acceleration(dark, state)
                assert_allclose(pressure, sunlight(1e3 * state[:3], sun, 1.0), atol=3e-8)
                shares.append(np.linalg.norm(pressure) / 6.08e-6)
    assert min(shares) < 1e-6 and max(shares) > 0.99 and sum(0.1 < s < 0.9 for s in shares) > 8


@pytest.mark.parametrize(
    ("height", "density"), [(200, 2.789e-10), (400, 3.725e-12), (800, 1.17e-14)]
)
def test_drag(model, height, density):
    """The densities are Vallado's, and Harris and Priester's are of their order."""
    airy, airless = (model(area_to_mass=1, drag=drag) for drag in (2.2, 0))
    for latitude in 0, 50, -85:
        place = np.array([30, latitude, 1e3 * height])
        fixed = brahe.position_geodetic_to_ecef(place, brahe.AngleFormat.DEGREES)
        state = np.r_[to_earth(TIME).T @ fixed / 1e3, 5.0, -4.0, 3.0]
        ours = acceleration(airy, state) - acceleration(airless, state)
        theirs = brahe.accel_drag(1e3 * state, density, 1.0, 1.0, 2.2, to_earth(TIME))
        assert_allclose(ours / theirs, 1, atol=0.08)
        assert np.ptp(ours / theirs) < 1e-4
        other = brahe.density_harris_priester(1e3 * state[:3], sun_and_moon(TIME)[0])
        assert 1 / 6 < other / density < 6


def test_a_low_orbit_through_the_shadow_and_back(model):
    ours, start = model(area_to_mass=0.02, drag=0), np.array(LOW)[:, None]
    end = ours.transition(0, 12000, start[:, 0]).function(start)
    assert_allclose(end[:3, 0], orbit(LOW, 12000, 0.02)(12000)[:3], rtol=0, atol=2e-5)
    back = ours.dynamics.between(12000, 0, end[:, 0]).function(end)
    assert_allclose(back[:3], start[:3], rtol=0, atol=2e-5)


def test_a_particle_is_not_spoilt_by_its_neighbours(model):
    move = model(area_to_mass=0.02).transition(0, 6000, np.r_[LOW, 2.2]).function
    points = np.array([[*LOW, 2.2], [0] * 7, [np.nan] * 7, [6400, 0, 0, -3, 0, 0, 2.2]]).T
    points = np.c_[points, [6400, 0, 0, 0, 8, 0, -1e4]]  # whose speed has no bound
    moved = move(points)
    assert_allclose(moved[:, :1], move(points[:, :1]), rtol=0, atol=1e-5)
    assert np.isfinite(moved).all(axis=0).tolist() == [True, True, False, True, False]


@pytest.mark.parametrize("duration", [30.0, 9000.0])
def test_jacobians_and_noise_obey_the_variational_equations(model, duration):
    ours = model(
        gravity=0, estimate=["acceleration"], process_noise=1e-18, acceleration_noise=1e-22
    )
    start, density = np.r_[LOW, 0, 0, 0], np.diag([0] * 3 + [1e-18] * 3 + [1e-22] * 3)

    def rate(t, packed):
        state, (jacobian, cov) = packed[:9], packed[9:].reshape(2, 9, 9)
        radius, matrix = np.linalg.norm(state[:3]), np.eye(9, k=3)
        matrix[3:6, :3] = 3 * np.outer(state[:3], state[:3]) / radius**2 - np.eye(3)
        matrix[3:6, :3] *= 398600.4415 / radius**3
        growth = matrix @ cov + cov @ matrix.T + 1e18 * density
        return np.r_[ours.dynamics.rate(state, t), (matrix @ jacobian).ravel(), growth.ravel()]

    packed = np.r_[start, np.eye(9).ravel(), np.zeros(81)]
    end = solve_ivp(rate, (0, duration), packed, "DOP853", rtol=1e-9, atol=1e-9).y[9:, -1]
    (jacobian, cov), move = end.reshape(2, 9, 9), ours.transition(0, duration, start)
    found = move.function.linearize(start[:, None])[1][0]
    assert (abs(found - jacobian) <= 1e-4 * abs(jacobian).max(axis=0)).all()
    std = np.sqrt(cov.diagonal())
    assert_allclose(
        1e18 * move.noise.cov / np.outer(std, std), cov / np.outer(std, std), atol=0.005
    )


@pytest.mark.parametrize("state", [HIGH, LOW], ids=["high", "low"])
@pytest.mark.parametrize("tag", ["RECEIVE", "TRANSMIT"])
@pytest.mark.parametrize("path", ["1,2,1", "1,2", "2,1"])
def test_what_a_station_reads(tmp_path, state, path, tag):
    truth, sign, time = orbit(state, 900), -1 if tag == "RECEIVE" else 1, 400.0
    bodies = [{"1": station("Matera"), "2": truth}[n] for n in path.split(",")][::sign]

    def distance(time):
        return np.mean(flight(bodies, time, sign)[1])

    arrival = time if sign < 0 or path == "1,2" else flight(bodies, time, sign)[0][-1]
    source = truth(flight([station("Matera"), truth], arrival, -1)[0][-1])[:3]
    line_of_sight = brahe.rotation_gcrf_to_eme2000() @ (source - station("Matera")(arrival))
    azimuth, elevation = azimuth_and_elevation("Matera", source, arrival)
    ascension, declination = np.degrees(erfa.c2s(line_of_sight))
    instant = np.dot([1, -8, 8, -1], [distance(time + lag) for lag in (-4, -2, 2, 4)]) / 24
    local = {"RANGE": distance(time), "ANGLE_1": azimuth, "ANGLE_2": elevation}
    local |= {"DOPPLER_INSTANTANEOUS": instant}
    starry = {"ANGLE_1": ascension, "ANGLE_2": declination}
    segments = [(local, {"ANGLE_TYPE": "AZEL"})]
    segments += [(starry, {"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "EME2000"})]
    for end, place in enumerate(["END", "MIDDLE", "START"]):
        mean = (distance(time + 15 * end) - distance(time + 15 * end - 30)) / 30
        counted = {"INTEGRATION_INTERVAL": 30, "INTEGRATION_REF": place}
        segments += [({"DOPPLER_INTEGRATED": mean}, counted)]
    segments = [
        segment([(k, time, v) for k, v in values.items()], PATH=path, TIMETAG_REF=tag, **metadata)
        for values, metadata in segments
    ]
    ours = scenario(tmp_path, *segments, state=state, troposphere="none", aberration="corrected")
    errors = ours.model.measurement(ours.observations[0], time).errors_at(truth(time)[:, None])
    assert len(errors) == 9
    limits = {"range": 3e-5, "range rate": 3e-6 if state is LOW else 2e-7}
    for (_, kind), error in zip(ours.metadata.measurements, errors[:, 0], strict=True):
        assert abs(error) < limits.get(kind, 2e-8), kind


@pytest.mark.parametrize("elevation", [90, 40, 15])
def test_the_troposphere(elevation):
    weather, angle = Weather(950.0, 285.0, 50.0), np.radians(elevation)
    light, radio = (Troposphere(np.radians(40), 537, weather, colour) for colour in (532, None))
    delay = marini_murray(elevation, 40, 537, 950, 285, weather.vapour)
    assert abs(1e3 * light.delay(np.sin(angle)) - delay) < 0.01
    wet = 0.002277 * (1255 / 285 + 0.05) * 6.94  # Saastamoinen's own, with his bending term
    flat = (0.002277 * (950 - 1.07 / np.tan(angle) ** 2) + wet) / np.sin(angle)
    assert abs(1e3 * radio.delay(np.sin(angle)) - flat) < 0.02
    for air, micrometres, slack in (light, 0.532, 0.0012), (radio, 1e5, 0.013):
        a, b = erfa.refco(950, 11.85, 0.5, micrometres)
        bending = a / np.tan(angle) + b / np.tan(angle) ** 3
        assert abs(np.degrees(air.refraction(angle) - bending)) < slack


def test_weather_and_wavelength_reach_the_range(tmp_path):
    def seen(*weather, **options):
        ours = scenario(tmp_path, segment([("RANGE", 0, 1e4), *weather]), simulate=True, **options)
        above = np.r_[2 * station("Matera")(0), 0, 0, 0]
        return 1e3 * measurement_function(ours.model, 0.0)(np.array(above)[:, None])[0, 0]

    vacuum, high = seen(troposphere="none"), ("PRESSURE", 60, 1000)
    assert seen() - vacuum == pytest.approx(2.24, abs=0.02)
    assert seen(troposphere="optical") - vacuum == pytest.approx(2.30, abs=0.02)
    assert seen(high) - seen() == pytest.approx(0.00228 * (1000 - 950.4), abs=0.002)
    assert seen(("PRESSURE", 40000, 1000)) == seen()
