"""Joins the files and the options in a scenario."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from spf.arrays import Array
from spf.densities.gaussian import Gaussian
from spf.linear import product
from spf.model import Model
from spf.orbits import unknowns
from spf.orbits.gravity import harmonics
from spf.orbits.motion import Arc, Motion
from spf.orbits.network import Network, site
from spf.orbits.options import Options
from spf.orbits.orientation import installed_orientation, read_orientation
from spf.orbits.propagator import Propagator
from spf.orbits.readings import Channel, Reading, Readings
from spf.orbits.round_trips import ranges
from spf.orbits.signals import coasting_error
from spf.orbits.sky import Sky
from spf.orbits.stations import Station, read_stations
from spf.orbits.tdm import read_segments
from spf.orbits.times import DAY, FIRST_MJD, SECOND
from spf.orbits.timetable import Timetable
from spf.orbits.tracking import Legend, Tracking
from spf.sensor import Sensor

Warn = Callable[[str], None]


def campaign(options: Options) -> Tracking:
    notes: list[str] = []
    stations = read_stations(options.stations)
    readings = Readings(stations, options.satellite, has_values=not options.simulate)
    for path in options.tdm:
        for segment in read_segments(path):
            readings.add(segment)
    readings.check(options.skip_unusable, notes.append)
    timetable = Timetable.of(readings.taken, options)
    channels, start = timetable.channels, min(timetable.times[0], 0.0)
    sky = _sky(options, start, max(timetable.times[-1], 0.0), notes.append)

    states = unknowns.of_the_satellite(options)
    biased = list(dict.fromkeys(each[:2] for each in channels if "biases" in options.estimate))
    rows = {pair: row for row, pair in enumerate(biased, len(states))}
    states += unknowns.biases(biased, stations)
    forces = Propagator(sky, harmonics(options.gravity), options.area_to_mass, options.reflectivity)
    motion, prior = unknowns.motion_of(states, forces, options.drag), unknowns.prior_of(states)

    observations = None
    if not options.simulate:
        predict = partial(_predicted_ranges, prior, motion, stations, options.epoch)
        values = ranges(readings.taken, options.round_trip, options.epoch, predict, notes.append)
        observations = timetable.table(values)
    weather = {
        name: (
            (np.array(sorted(series)) - options.epoch) / SECOND,
            np.array([v for _, v in sorted(series.items())]),
        )
        for name, series in readings.weather.items()
    }
    sensor = Sensor(
        Network(sky, stations, channels, timetable.due, rows, weather, options.troposphere),
        _noise(channels, stations, notes.append),
        angles=[i for i, channel in enumerate(channels) if channel.kind.is_angle],
        names=timetable.names(stations),
    )
    _check_counts(channels, stations, options.state, notes.append)
    if start < 0:
        prior = unknowns.carried_back(prior, motion, start, notes.append)
    model = Model(prior, sensor, motion, start=start, names=[each.name for each in states])
    for note in notes:
        model.tracer.notices.warn(note, note)
    (satellite,) = readings.satellites.values()
    kinds = [(stations[each.station].name, each.kind.name) for each in channels]
    return Tracking(
        model,
        timetable.times,
        observations=observations,
        available=timetable.table(1.0) == 1,
        groups={s.group: ([t.name for t in states if t.group == s.group], s.unit) for s in states},
        legend=Legend(satellite, options.frame, options.epoch, kinds, options.simulate),
    )


def _sky(options: Options, start: float, end: float, warn: Warn) -> Sky:
    first, last = (FIRST_MJD + (options.epoch + time * SECOND) / DAY for time in (start, end))
    if options.eop:
        earth = read_orientation(options.eop, first, last)
    else:  # a simulated Earth turns as the filters believe
        earth = installed_orientation(first, last, (lambda _: None) if options.simulate else warn)
    return Sky.over(options.epoch, start, end, options.frame, earth)


def _noise(channels: list[Channel], stations: Mapping[str, Station], warn: Warn) -> Gaussian:
    for kind in dict.fromkeys(channel.kind for channel in channels):
        users = {each.station: stations[each.station] for each in channels if each.kind == kind}
        if names := [s.name for s in users.values() if kind.column("sigma") not in s.given]:
            warn(
                f"The table of stations has no {kind.column('sigma')} for {', '.join(names)}, so "
                f"it is taken as {kind.usual_sigma:g}. The covariances are no better than that."
            )
    sigmas = [stations[each.station].sigma(each.kind) * each.kind.scale for each in channels]
    return Gaussian(cov=np.square(sigmas))


def _check_counts(
    channels: list[Channel], stations: Mapping[str, Station], state: Array, warn: Warn
) -> None:
    """A Doppler count is modelled by coasting from its time tag, without the smaller forces."""
    for key, kind, _, interval, _ in channels:
        error = coasting_error(state, sum(interval) / 2) / kind.scale
        if error > stations[key].sigma(kind) / 2:
            warn(
                f"The model of {stations[key].name}'s integrated Doppler may be off by {error:.1g} "
                "m/s, which is near its noise. Tag each count at its MIDDLE, or shorten it."
            )


def _predicted_ranges(
    prior: Gaussian,
    motion: Motion,
    stations: Mapping[str, Station],
    epoch: int,
    readings: Sequence[Reading],
) -> tuple[Array, Array]:
    """Roughly, with their standard deviations. The prior is carried outward from the epoch."""
    times = [(reading.instant - epoch) / SECOND for reading in readings]
    reached = dict.fromkeys([False, True], (0.0, prior.mean[:, None], prior.factor))
    expected, spreads = np.zeros((2, len(readings)))
    for row in np.argsort(np.abs(times)).tolist():
        time, (key, kind, *_) = times[row], readings[row].channel
        before, state, factor = reached[time > 0]
        state, slopes = Arc(motion.rate, before, time).linearize(state)
        reached[time > 0] = time, state, (factor := product(slopes[0], factor))
        sight = state[:3, 0] - [*site(stations[key], motion.rate.propagator.sky.at(time)).position]
        distance = np.linalg.norm(sight)
        expected[row] = distance + stations[key].bias(kind) * kind.scale + readings[row].delay
        spreads[row] = np.linalg.norm(product(sight / distance, factor[:3]))
    return expected, spreads
