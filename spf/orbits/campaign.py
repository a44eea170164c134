"""Builds the scenario of a tracking campaign from its files and options."""

from collections.abc import Callable, Mapping
from itertools import groupby

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.models.model import Model
from spf.models.sensor import Sensor
from spf.orbits import state_vector
from spf.orbits.ambiguities import Ambiguities
from spf.orbits.channels import Channel
from spf.orbits.first_orbit import first_sighting, orbits_along
from spf.orbits.gravity import harmonics
from spf.orbits.observations import ObservationReader
from spf.orbits.options import TWO_WAY, TrackingOptions
from spf.orbits.orientation import installed_orientation, read_orientation
from spf.orbits.predictions import OrbitPredictor
from spf.orbits.propagator import Propagator
from spf.orbits.schedule import TrackingSchedule
from spf.orbits.signals import propagation_error
from spf.orbits.sky import Sky
from spf.orbits.station_measure import StationMeasure
from spf.orbits.stations import Station, read_stations
from spf.orbits.tdm import read_segments
from spf.orbits.times import DAY, SECOND, UNIX_MJD
from spf.orbits.tracking import OrbitMetadata, Tracking
from spf.tables.source import Source

Warn = Callable[[str], None]


def campaign(options: TrackingOptions) -> Tracking:
    """Read the files, and build the model and the observations."""
    notes: list[str] = []
    stations = read_stations(options.stations)
    if unknown := sorted(options.round_trip.keys() - {*TWO_WAY.values(), *stations}):
        raise InputError(f"`round_trip` is by range, doppler or a station, not {unknown[0]!r}")
    has_values = not options.simulate
    reader = ObservationReader(stations, options.satellite, options.aberration, has_values)
    for path in options.tdm:
        for segment in read_segments(path):
            reader.add(segment)
    reader.check(options.skip_unusable, notes.append)
    guess = options.guess
    epoch = guess.epoch if guess else min(each.instant for each in reader.observations)
    schedule = TrackingSchedule.of(reader.observations, options, epoch)
    channels, start = schedule.channels, min(schedule.times[0], 0.0)
    sky = _sky(options, epoch, start, max(schedule.times[-1], 0.0), notes.append)

    states = state_vector.satellite_states(options)
    biased = list(dict.fromkeys(each[:2] for each in channels if "biases" in options.estimate))
    rows = {pair: row for row, pair in enumerate(biased, len(states))}
    states += state_vector.bias_states(biased, stations)
    forces = Propagator(sky, harmonics(options.gravity), options.area_to_mass, options.reflectivity)
    dynamics = state_vector.dynamics_of(states, forces, options.drag)

    _check_sigmas(channels, stations, Source(options.stations))
    names, sensors = dict(zip(channels, schedule.names(stations), strict=True)), {}
    for (key, instrument), group in groupby(channels, _instrument):
        own, station = list(group), stations[key]
        biases = {kind: row for (name, kind), row in rows.items() if name == key}
        weather = {
            what: _time_series(series, epoch)
            for (name, what), series in reader.weather.items()
            if name == key
        }
        sensors[f"{station.name} {instrument}"] = Sensor(
            StationMeasure(sky, station, own, biases, weather, options.troposphere),
            Gaussian(cov=[(station.sigma(each.kind) * each.kind.scale) ** 2 for each in own]),
            angles=[i for i, channel in enumerate(own) if channel.kind.is_angle],
            names=[names[channel] for channel in own],
            gate=options.gate,
        )
    if guess:
        orbits = [guess.orbit]
    else:
        recorded = schedule.table(np.array([each.value for each in reader.observations]))
        others = np.array([each.mean for each in states[6:]])
        orbits = orbits_along(first_sighting(sensors, schedule, recorded, others))
    parts = [state_vector.prior_of(states, orbit) for orbit in orbits]
    first = prior = parts[0] if guess else Mixture(np.full(len(parts), 1 / len(parts)), parts)
    _check_doppler_intervals(channels, stations, orbits[0].mean, notes.append)
    if start < 0:
        first = state_vector.propagated_back(prior.gaussian, dynamics, start, notes.append)
    model = Model(first, sensors, dynamics, start=start, names=[each.name for each in states])

    observations = None
    if has_values:
        ambiguities = Ambiguities(reader.observations, epoch)
        ambiguities.resolve(
            options.round_trip,
            OrbitPredictor(prior.gaussian, first.gaussian, dynamics, sensors, schedule),
        )
        ambiguities.check(options.skip_unusable, notes.append)
        observations = schedule.table(ambiguities.values)
    for note in notes:
        model.tracer.notices.warn(note, note)
    (satellite,) = reader.satellites.values()
    kinds = [(stations[each.station].name, each.kind.name) for each in channels]
    return Tracking(
        model,
        schedule.times,
        observations=observations,
        available=np.isfinite(schedule.table(1.0) if observations is None else observations),
        groups={s.group: ([t.name for t in states if t.group == s.group], s.unit) for s in states},
        metadata=OrbitMetadata(satellite, options.frame, epoch, kinds, options.simulate),
    )


def _instrument(channel: Channel) -> tuple[str, str]:
    """A channel's station and sensor. Its angles come together, and its ranges at other times."""
    return channel.station, "angles" if channel.kind.is_angle else channel.kind.name


def _time_series(values: Mapping[int, float], epoch: int) -> tuple[Array, Array]:
    """The sorted times, in seconds since the epoch, and their values."""
    instants = sorted(values)
    return (np.array(instants) - epoch) / SECOND, np.array([values[each] for each in instants])


def _sky(options: TrackingOptions, epoch: int, start: float, end: float, warn: Warn) -> Sky:
    first, last = (UNIX_MJD + (epoch + time * SECOND) / DAY for time in (start, end))
    if options.eop:
        earth = read_orientation(options.eop, first, last)
    else:  # a simulated Earth turns as the filters believe
        earth = installed_orientation(first, last, (lambda _: None) if options.simulate else warn)
    return Sky.over(epoch, start, end, options.frame, earth)


def _check_sigmas(channels: list[Channel], stations: Mapping[str, Station], table: Source) -> None:
    """Refuse a table of stations that lacks the standard deviation of something measured."""
    lacking: dict[str, list[str]] = {}
    for key, kind in dict.fromkeys(channel[:2] for channel in channels):
        if (column := kind.column("sigma")) not in stations[key].given:
            lacking.setdefault(column, []).append(stations[key].name)
    if lacking:
        listed = "; ".join(f"{column} for {', '.join(names)}" for column, names in lacking.items())
        raise table.error(f"give the standard deviation of each station's noise: {listed}.")


def _check_doppler_intervals(
    channels: list[Channel], stations: Mapping[str, Station], state: Array, warn: Warn
) -> None:
    """Warn of an integrated Doppler that reaches too far from its time tag to be modelled well.

    Over that interval the satellite is propagated without the smaller forces.
    """
    for key, kind, _, interval, *_ in channels:
        error = propagation_error(state, sum(interval) / 2) / kind.scale
        if error > stations[key].sigma(kind) / 2:
            warn(
                f"The model of {stations[key].name}'s integrated Doppler may be off by {error:.1g} "
                "m/s, which is near its noise. Tag each count at its MIDDLE, or shorten it."
            )
