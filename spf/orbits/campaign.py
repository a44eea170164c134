"""Joins the files and the options in a scenario."""

from collections.abc import Callable, Mapping

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.distributions.gaussian import Gaussian
from spf.models.model import Model
from spf.models.sensor import Sensor
from spf.orbits import unknowns
from spf.orbits.ambiguities import Ambiguities
from spf.orbits.gravity import harmonics
from spf.orbits.measurements import Channel, Readings
from spf.orbits.network import Network
from spf.orbits.options import TWO_WAY, Options
from spf.orbits.orientation import installed_orientation, read_orientation
from spf.orbits.predictions import Predictor
from spf.orbits.propagator import Propagator
from spf.orbits.signals import coasting_error
from spf.orbits.sky import Sky
from spf.orbits.stations import Station, read_stations
from spf.orbits.tdm import read_segments
from spf.orbits.times import DAY, FIRST_MJD, SECOND
from spf.orbits.timetable import Timetable
from spf.orbits.tracking import Legend, Tracking
from spf.tables.source import Source

Warn = Callable[[str], None]


def campaign(options: Options) -> Tracking:
    notes: list[str] = []
    stations = read_stations(options.stations)
    if unknown := sorted(options.round_trip.keys() - {*TWO_WAY.values(), *stations}):
        raise InputError(f"`round_trip` is by range, doppler or a station, not {unknown[0]!r}")
    readings = Readings(stations, options.satellite, options.aberration, not options.simulate)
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

    weather = {
        name: (
            (np.array(sorted(series)) - options.epoch) / SECOND,
            np.array([v for _, v in sorted(series.items())]),
        )
        for name, series in readings.weather.items()
    }
    sensor = Sensor(
        Network(sky, stations, channels, timetable.due, rows, weather, options.troposphere),
        _noise(channels, stations, Source(options.stations)),
        angles=[i for i, channel in enumerate(channels) if channel.kind.is_angle],
        names=timetable.names(stations),
        gate=options.gate,
    )
    _check_counts(channels, stations, options.state, notes.append)
    first = unknowns.carried_back(prior, motion, start, notes.append) if start < 0 else prior
    model = Model(first, sensor, motion, start=start, names=[each.name for each in states])

    observations = None
    if not options.simulate:
        ambiguities = Ambiguities(readings.taken, options.epoch)
        ambiguities.resolve(options.round_trip, Predictor(prior, first, motion, sensor, timetable))
        ambiguities.check(options.skip_unusable, notes.append)
        observations = timetable.table(ambiguities.values)
    for note in notes:
        model.tracer.notices.warn(note, note)
    (satellite,) = readings.satellites.values()
    kinds = [(stations[each.station].name, each.kind.name) for each in channels]
    return Tracking(
        model,
        timetable.times,
        observations=observations,
        available=np.isfinite(timetable.table(1.0) if observations is None else observations),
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


def _noise(channels: list[Channel], stations: Mapping[str, Station], table: Source) -> Gaussian:
    lacking: dict[str, list[str]] = {}
    for key, kind in dict.fromkeys(channel[:2] for channel in channels):
        if (column := kind.column("sigma")) not in stations[key].given:
            lacking.setdefault(column, []).append(stations[key].name)
    if lacking:
        listed = "; ".join(f"{column} for {', '.join(names)}" for column, names in lacking.items())
        raise table.error(f"give the standard deviation of each station's noise: {listed}.")
    sigmas = [stations[each.station].sigma(each.kind) * each.kind.scale for each in channels]
    return Gaussian(cov=np.square(sigmas))


def _check_counts(
    channels: list[Channel], stations: Mapping[str, Station], state: Array, warn: Warn
) -> None:
    """A Doppler count is modelled by coasting from its time tag, without the smaller forces."""
    for key, kind, _, interval, *_ in channels:
        error = coasting_error(state, sum(interval) / 2) / kind.scale
        if error > stations[key].sigma(kind) / 2:
            warn(
                f"The model of {stations[key].name}'s integrated Doppler may be off by {error:.1g} "
                "m/s, which is near its noise. Tag each count at its MIDDLE, or shorten it."
            )
