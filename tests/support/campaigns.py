"""Tracking files for the tests: W3B's, and ones simulated with brahe and none of our own code."""

import re
from functools import cache
from itertools import pairwise

import brahe
import erfa
import numpy as np
import pytest
from paths import DATA
from scipy.integrate import solve_ivp

import spf

C, DEGREES = 299792.458, brahe.AngleFormat.DEGREES
brahe.set_global_eop_provider(brahe.FileEOPProvider.from_default_c04(True, "Hold"))
EGM2008 = brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)
EPOCH = "2016-02-13T16:00:00"
START = brahe.Epoch.from_datetime(2016, 2, 13, 16, 0, 0.0, 0.0, brahe.TimeSystem.UTC)
PLACES = {  # latitude, longitude, height
    "Matera": (40.6487, 16.7046, 537.0),
    "Yarragadee": (-29.0465, 115.3467, 244.0),
    "Mount Stromlo": (-35.3161, 149.0099, 805.0),
    "Haleakala": (20.7065, -156.2569, 3056.0),
}
HIGH = (7526.99, -9646.31, 1464.11, 3.0338, 1.7152, -4.4476)  # like LAGEOS 2
LOW = (-2012.151, -381.45, 6516.615, 5.100366, -5.516814, 1.252965)
GEO = (-36515.1, -21082.0, 60.0, 1.537333, -2.662739, 0.002)  # over the Pacific at START

W3B_END = np.array([-8140.9194, 13461.6643, -502.8340, -5.7323546, 1.2029741, -0.0615222])
W3B = {
    "epoch": "2010-11-02T02:56:15.690",
    "state": [-40517.5229, -10003.0799, 166.7928, 0.762559, -1.474468, 0.055430],
    "sigma": [100, 0.01],
    "gravity": 8,
    "area_to_mass": 0.01312,
    "reflectivity": 2,
    "estimate": ["acceleration"],
}

LAGEOS_END = np.array([9242.985877, -7917.273736, -1788.083393])  # by an independent batch fit
LAGEOS = {
    "epoch": EPOCH,
    "state": [7526.99, -9646.31, 1464.11, 3.033, 1.715, -4.447],
    "sigma": [0.1, 0.002],
    "area_to_mass": 0.2827 / 405.38,
    "reflectivity": 1.134,
    "troposphere": "optical",
}


def shared(name):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"{name} is not beside the checkout, in ../shared/data")
    return path


def w3b(**options):
    files = {"tdm": "tracking.tdm", "stations": "stations.csv", "eop": "eop.csv"}
    files = {key: shared("w3b") / name for key, name in files.items()}
    return spf.scenarios.tracking(**files | W3B | options)


def lageos(**options):
    files = {"tdm": "tracking.tdm", "stations": "stations.csv"}
    files = {key: shared("lageos2") / name for key, name in files.items()}
    return spf.scenarios.tracking(**files | LAGEOS | options)


def rewritten(path, folder, change, metadata=""):
    """A copy of a message, with `change(keyword, station, value)` for each record's value."""
    lines = []
    for line in path.read_text().splitlines():
        keyword, *words = line.split() or [""]
        if keyword == "PARTICIPANT_1":
            name, line = words[1], f"{line}\n{metadata}"
        elif keyword in ("RANGE", "ANGLE_1", "ANGLE_2"):
            line = f"{keyword} = {words[1]} {change(keyword, name, float(words[2]))!r}"
        lines.append(line)
    (folder / path.name).write_text("\n".join(lines))
    return folder / path.name


def thinned(path, folder, stride):
    """A copy of a message that keeps the records of every `stride`-th time."""
    lines = path.read_text().splitlines()
    times = [line.split()[2] if re.match(r"(RANGE|ANGLE_\d) ", line) else None for line in lines]
    kept = {None, *sorted(set(times) - {None})[::stride]}
    text = "\n".join(line for line, time in zip(lines, times, strict=True) if time in kept)
    (folder / path.name).write_text(text)
    return folder / path.name


def to_earth(t):
    return brahe.rotation_gcrf_to_itrf(START + float(t))


def sun_and_moon(t):
    """In metres. brahe's own are too rough for a laser, unless it downloads others."""
    tt = erfa.DJM0, (START + float(t)).mjd_as_time_system(brahe.TimeSystem.TT)
    return -erfa.epv00(*tt)[0]["p"] * erfa.DAU, erfa.moon98(*tt)["p"] * erfa.DAU


def sunlight(metres, sun, area_to_mass):
    pressure_force = brahe.accel_solar_radiation_pressure(
        metres, sun, 1.0, 1.3, area_to_mass, 4.56e-6
    )
    return pressure_force * brahe.eclipse_conical(metres, sun)


def rate(t, state, area_to_mass):
    metres, (sun, moon) = 1e3 * state[:3], sun_and_moon(t)
    total = brahe.accel_gravity_spherical_harmonics(metres, to_earth(t), EGM2008, 20, 20)
    total += brahe.accel_point_mass_gravity(metres, sun, brahe.GM_SUN)
    total += brahe.accel_point_mass_gravity(metres, moon, brahe.GM_MOON)
    return np.r_[state[3:], (total + sunlight(metres, sun, area_to_mass)) / 1e3]


@cache
def orbit(state, duration, area_to_mass=0.0):
    """The state in GCRF, as a function of the seconds since START."""
    options = {"rtol": 1e-13, "atol": 1e-13, "dense_output": True, "args": (area_to_mass,)}
    return solve_ivp(rate, (0, duration), state, "DOP853", **options).sol


def on_the_ground(name):
    latitude, longitude, height = PLACES[name]
    return brahe.position_geodetic_to_ecef(np.array([longitude, latitude, height]), DEGREES)


def station(name):
    return lambda t: to_earth(t).T @ on_the_ground(name) / 1e3


def flight(bodies, time, sign):
    """The times at which light meets each body, from the first at `time`, and its legs' lengths."""
    times, lengths = [time], []
    for here, there in pairwise(bodies):
        length = 0.0
        for _ in range(4):
            length = np.linalg.norm(there(times[-1] + sign * length / C)[:3] - here(times[-1])[:3])
        times.append(times[-1] + sign * length / C)
        lengths.append(length)
    return times, lengths


def azimuth_and_elevation(name, position, time):
    relative = to_earth(time) @ position * 1e3
    local = brahe.relative_position_ecef_to_enz(
        on_the_ground(name), relative, brahe.EllipsoidalConversionType.GEODETIC
    )
    return brahe.position_enz_to_azel(local, DEGREES)[:2]


def date(seconds):
    return str(np.datetime64(EPOCH, "ns") + np.timedelta64(round(seconds * 1e9), "ns"))


def segment(records, name="Matera", **metadata):
    """`records` are (keyword, time, value). A keyword of the metadata that is None is left out."""
    usual = {"TIME_SYSTEM": "UTC", "PARTICIPANT_1": name, "PARTICIPANT_2": "Sat", "PATH": "1,2,1"}
    metadata = usual | {"TIMETAG_REF": "RECEIVE"} | metadata
    return [
        "META_START",
        *(f"{keyword} = {value}" for keyword, value in metadata.items() if value is not None),
        "META_STOP",
        "DATA_START",
        *(f"{k} = {t if isinstance(t, str) else date(t)} {value}" for k, t, value in records),
        "DATA_STOP",
    ]


def message(*segments):
    header = ["CCSDS_TDM_VERS = 2.0", "CREATION_DATE = 2026-01-01T00:00:00", "ORIGINATOR = TEST"]
    return "\n".join(header + [line for lines in segments for line in lines]) + "\n"


def files(folder, text, range_sigma=1.0):
    """The options of a scenario whose message is `text`."""
    kinds = "azimuth", "elevation", "right_ascension", "declination"
    heading = "name,latitude_deg,longitude_deg,height_m,range_sigma_m,range_rate_sigma_m_s"
    rows = [heading + "".join(f",{kind}_sigma_deg" for kind in kinds)]
    rows += [
        f"{n},{a},{b},{h},{range_sigma},0.01" + 4 * ",0.001" for n, (a, b, h) in PLACES.items()
    ]
    (folder / "stations.csv").write_text("\n".join(rows))
    (folder / "tracking.tdm").write_text(text, "utf-8")
    paths = {"tdm": str(folder / "tracking.tdm"), "stations": str(folder / "stations.csv")}
    return paths | {"epoch": EPOCH, "state": list(HIGH), "sigma": [1, 1e-3], "frame": "GCRF"}


def scenario(folder, *segments, **options):
    return spf.scenarios.tracking(**files(folder, message(*segments)) | options)


def laser_ranges(truth, duration, rng, sigma=0.1, every=240):
    """Round trips in seconds, tagged at transmission, through Marini and Murray's troposphere."""
    segments = []
    for name, (latitude, _, height) in PLACES.items():
        records, pressure = [], 1020 * np.exp(-height / 8300)
        for time in np.arange(rng.uniform(5, every), duration - 1, every).round(6):
            if (elevation := azimuth_and_elevation(name, truth(time)[:3], time)[1]) > 20:
                legs = flight([station(name), truth, station(name)], time, 1)[1]
                air = marini_murray(elevation, latitude, height, pressure, 285.0, 7.0)
                value = (sum(legs) + 2e-3 * (air + rng.normal(0, sigma))) / C
                weather = {"PRESSURE": pressure, "TEMPERATURE": 285, "RHUMIDITY": 50}
                records += [(k, time, v) for k, v in {"RANGE": value, **weather}.items()]
        segments.append(segment(records, name, RANGE_UNITS="s", TIMETAG_REF="TRANSMIT"))
    return segments


def marini_murray(elevation, latitude, height, pressure, temperature, vapour, micrometres=0.532):
    """The older model of a laser's delay, in metres (IERS Conventions, 1996)."""
    sine, cosine = np.sin(np.radians(elevation)), np.cos(np.radians(2 * latitude))
    k = 1.163 - 0.00968 * cosine - 0.00104 * temperature + 0.00001435 * pressure
    a = 0.002357 * pressure + 0.000141 * vapour
    b = 1.084e-8 * pressure * temperature * k
    b += 4.734e-8 * pressure**2 / temperature * 2 / (3 - 1 / k)
    colour = 0.965 + 0.0164 / micrometres**2 + 0.000228 / micrometres**4
    site = 1 - 0.0026 * cosine - 3.1e-7 * height
    return colour / site * (a + b) / (sine + b / (a + b) / (sine + 0.01))
