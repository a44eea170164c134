"""A study's settings, typed. Their defaults are in conf/, with a comment on each."""

from dataclasses import asdict, dataclass, field
from typing import Any

from pipeline.config import catalogue

Settings = dict[str, Any]  # a section whose keys are not fixed, such as a filter's
YAML_SCALARS = bool, int, float, str, type(None)

AUTO = "auto"
FIRST_RUNS = 16  # of runs=auto, which then doubles them
FIRST_PARTICLES = 64  # of particles=auto
PARTICLE_FACTOR = 4  # between its counts


def is_from_python(scenario: Settings) -> bool:
    """Whether a section `scenario` is that of `spf.study`, which names no function to call."""
    return scenario.get("name") == "file" and not scenario.get("path")


def is_logarithmic(limits: list[float]) -> bool:
    """Whether a range is tuned by its logarithm, as a positive one of over a decade is."""
    low, high = limits
    return low > 0 and high > 10 * low


def doubled_runs(runs: int, max_runs: int) -> int:
    """The next of 16, 32, 64 and so on, which are the only numbers of runs that a race looks at."""
    return min(max(FIRST_RUNS, 2 ** runs.bit_length()), max_runs)


def ladder_up_to(max_particles: int) -> list[int]:
    """The counts that particles=auto may try: 64, 256, 1,024 and so on, and lastly the limit."""
    counts, count = [], FIRST_PARTICLES
    while 2 * count <= max_particles:
        counts.append(count)
        count *= PARTICLE_FACTOR
    return [*counts, max_particles]


@dataclass(frozen=True, kw_only=True)
class ScenarioConfig:
    """The section `scenario`. `tuning` holds the settings that it suggests for each filter."""

    name: str
    path: str | None = None
    options: Settings = field(default_factory=dict)
    tuning: dict[str, Settings] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class ExecutorConfig:
    name: str
    workers: int | None = None
    address: str = "auto"
    runs_per_task: int | None = None
    time_limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class StoreConfig:
    covariance: bool


@dataclass(frozen=True, kw_only=True)
class SequentialConfig:
    candidates: int | None
    looks: int | None


@dataclass(frozen=True, kw_only=True)
class TuneConfig:
    trials: int
    runs: int


@dataclass(frozen=True, kw_only=True)
class LostConfig:
    quantile: float | None
    error: float | None


@dataclass(frozen=True, kw_only=True)
class StudyConfig:
    """All the settings of one study, after `keys.check_keys` has checked them.

    `auto` names those of `particles` and `runs` that were given as auto. They then hold the values
    that the study starts from.
    """

    particles: list[int]
    runs: int
    max_particles: int
    max_runs: int
    sequential: SequentialConfig
    tune: TuneConfig
    burn_in: int | None
    seed: int
    data: str | list[str] | None
    table: Settings
    out: str | None
    redo: list[str]
    exact: bool
    bound: bool
    smooth: bool
    report: bool
    store: StoreConfig
    lost: LostConfig
    scenario: ScenarioConfig
    filters: dict[str, Settings]
    executor: ExecutorConfig
    auto: tuple[str, ...] = ()

    @classmethod
    def of(cls, checked: Settings) -> "StudyConfig":
        sections: Settings = {
            "sequential": SequentialConfig(**checked["sequential"]),
            "tune": TuneConfig(**checked["tune"]),
            "store": StoreConfig(**checked["store"]),
            "lost": LostConfig(**checked["lost"]),
            "scenario": ScenarioConfig(**checked["scenario"]),
            "executor": ExecutorConfig(**checked["executor"]),
        }
        first: Settings = {
            "particles": ladder_up_to(checked["max_particles"])[:2],
            "runs": doubled_runs(0, checked["max_runs"]),
        }
        first = {key: value for key, value in first.items() if checked[key] == AUTO}
        return cls(**checked | sections | first, auto=tuple(first))

    @property
    def data_paths(self) -> list[str]:
        return [self.data] if isinstance(self.data, str) else self.data or []

    def written_out(self) -> Settings:
        """The settings as a study file holds them, with only the keys that apply."""
        plain = asdict(self)
        plain |= dict.fromkeys(plain.pop("auto"), AUTO)
        del plain["redo"]  # it is about one command, and not the study
        if not plain["table"]:
            del plain["table"]
        for group in "scenario", "executor":
            keys = catalogue.read(f"{group}/{plain[group]['name']}").keys() - {"tuning"}
            plain[group] = {key: value for key, value in plain[group].items() if key in keys}
        return plain
