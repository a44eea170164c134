"""A study's settings, typed. Their defaults are in conf/, with a comment on each."""

from dataclasses import asdict, dataclass, field
from typing import Any

from pipeline.config import catalogue

Settings = dict[str, Any]  # a section whose keys are not fixed, such as a filter's
YAML_SCALARS = bool, int, float, str, type(None)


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
class LostConfig:
    quantile: float | None
    error: float | None


@dataclass(frozen=True, kw_only=True)
class StudyConfig:
    """All the settings of one study, after `keys.check_keys` has checked them."""

    particles: list[int]
    runs: int
    seed: int
    data: str | None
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

    @classmethod
    def of(cls, checked: Settings) -> "StudyConfig":
        sections: Settings = {
            "store": StoreConfig(**checked["store"]),
            "lost": LostConfig(**checked["lost"]),
            "scenario": ScenarioConfig(**checked["scenario"]),
            "executor": ExecutorConfig(**checked["executor"]),
        }
        return cls(**checked | sections)

    def written_out(self) -> Settings:
        """The settings as a study file holds them, with only the keys that apply."""
        plain = asdict(self)
        del plain["redo"]  # it is about one command, and not the study
        if not plain["table"]:
            del plain["table"]
        for group in "scenario", "executor":
            keys = catalogue.read(f"{group}/{plain[group]['name']}").keys() - {"tuning"}
            plain[group] = {key: value for key, value in plain[group].items() if key in keys}
        return plain
