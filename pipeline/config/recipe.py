"""The recipe from which a study builds one filter at each of its particle counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import spf
from pipeline.config.keys import converted
from pipeline.config.schema import AUTO, Settings
from pipeline.system.errors import UserError
from spf.base.annotations import signature_of

OPTION = "options."  # among a filter's values, this begins the name of an option of the scenario
STUDY_KEYS = {"label", "options", "runs", "tune", "at"}  # unless the filter takes that argument


@dataclass(frozen=True)
class Recipe:
    """A filter's class, and all that a study says about it.

    Its settings and the options of its own model are together called its values. They are kept by
    flat keys, such as "inflation" and "options.q".

    Attributes:
        settings: The arguments of its class, but for the particle count.
        path: The user's file or module that defines the class, or None for a packaged filter.
        files: A digest of each file and piece of code that it depends on.
        ladder: Its own particle counts, or None if it takes the study's.
        is_auto: Whether it was given particles=auto itself.
        options: The options with which the scenario makes its own model.
        model: Its own model, if that was given as an object.
        tune: The range of each value that is to be tuned.
        values_at: The values that hold at one particle count alone, as tuned ones do.
        runs: Its own number of runs, or None if it takes the study's.
        runs_at: The number of runs at one particle count alone.
    """

    cls: type[spf.Filter]
    settings: Settings
    path: str | None = None
    files: dict[str, str] = field(default_factory=dict)
    ladder: list[int] | None = None
    is_auto: bool = False
    label: str | None = None
    options: Settings = field(default_factory=dict)
    model: spf.Model | None = None
    tune: dict[str, list[float]] = field(default_factory=dict)
    values_at: dict[int, Settings] = field(default_factory=dict)
    runs: int | None = None
    runs_at: dict[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if hasattr(self.cls, "particles") and not self.has_particles:
            raise UserError(
                f"{self.cls.__name__} has `particles`, but its constructor does not take it. Put "
                "@dataclass(frozen=True, kw_only=True) on the class, and write "
                "`particles: int = 1000`."
            )

    @property
    def has_particles(self) -> bool:
        return "particles" in signature_of(self.cls).parameters

    def counts(self, shared: list[int]) -> list[int]:
        """Its particle counts, given the study's. A filter without particles has the count 0."""
        return (self.ladder or shared) if self.has_particles else [0]

    @property
    def fixed_values(self) -> Settings:
        """The settings and options that hold at every particle count, by their flat keys."""
        return self.settings | _flat({"options": self.options})

    def values(self, particles: int) -> Settings:
        """All its settings and options at a particle count."""
        return self.fixed_values | self.values_at.get(particles, {})

    def is_untuned(self, particles: int) -> bool:
        """Whether some value is still to be tuned at this count."""
        return bool(self.tune.keys() - self.values_at.get(particles, {}).keys())

    def build(self, particles: int) -> spf.Filter:
        """The filter with this count."""
        settings = split_values(self.values(particles))[0]
        return self.cls(**settings, **({"particles": particles} if self.has_particles else {}))

    def with_keys(self, name: str, keys: Settings) -> "Recipe":
        """This recipe with `particles` and the `STUDY_KEYS`, where given, after checking them."""
        prefix = f"filters.{name}."
        given = {key: value for key, value in keys.items() if value is not None}
        changes: Settings = {"options": _section(given.get("options", {}), f"{prefix}options")}
        if "particles" in given:
            if not self.has_particles:
                raise UserError(f"{prefix}particles is set, but {name} has no particles")
            counts = converted(given["particles"], "particles", f"{prefix}particles")
            changes |= {"is_auto": True} if counts == AUTO else {"ladder": counts}
        for key in given.keys() & {"label", "runs"}:
            changes[key] = converted(given[key], f"filters.{key}", prefix + key)
        ranges = _flat(_section(given.get("tune", {}), f"{prefix}tune"))
        if "particles" in ranges:
            raise UserError(f"{prefix}tune.particles cannot be tuned: use {prefix}particles=auto")
        changes["tune"] = {
            key: converted(limits, "filters.tune", f"{prefix}tune.{key}")
            for key, limits in ranges.items()
            if limits is not None
        }
        changes["values_at"], changes["runs_at"] = _by_count(given.get("at", {}), f"{prefix}at")
        return replace(self, **changes)

    def written_out(self, shared: list[int]) -> Settings:
        """The filter's section of a study file, given the study's particle counts.

        Once every count is tuned, it holds the tuned values in place of their ranges.
        """
        counts = self.counts(shared)
        tune = self.tune if any(map(self.is_untuned, counts)) else {}
        at = {count: dict(self.values_at.get(count, {})) for count in counts}
        for count in self.runs_at.keys() & at.keys():
            at[count]["runs"] = self.runs_at[count]
        values = self.fixed_values
        if len(counts) == 1 and not tune:
            values |= at.pop(counts[0])
        keys = {
            "particles": AUTO if self.is_auto else self.ladder,
            "label": self.label,
            "runs": self.runs,
            "tune": _nested(tune),
            "at": {str(count): _nested(own) for count, own in at.items() if own},
        }
        source = {"path": self.path} if self.path else {}
        shown = {key: value for key, value in keys.items() if value}
        return source | {"class": self.cls.__name__} | shown | _nested(values)


def split_values(values: Settings) -> tuple[Settings, Settings]:
    """The filter's settings and the scenario's options among these values."""
    settings = {key: value for key, value in values.items() if not key.startswith(OPTION)}
    options = {key.removeprefix(OPTION): values[key] for key in values if key not in settings}
    return settings, options


def _flat(section: Settings) -> Settings:
    """A section with its `options` as flat keys."""
    if not isinstance(section.get("options"), Mapping):
        return dict(section)
    rest = {key: value for key, value in section.items() if key != "options"}
    return rest | {OPTION + key: value for key, value in section["options"].items()}


def _nested(values: Settings) -> Settings:
    settings, options = split_values(values)
    return settings | ({"options": options} if options else {})


def _section(value: object, name: str) -> Settings:
    if not isinstance(value, Mapping):
        raise UserError(f"{name} holds several settings, so it cannot be {value!r}")
    return dict(value)


def _by_count(section: object, name: str) -> tuple[dict[int, Settings], dict[int, int]]:
    """The values and the runs that the section `at` gives for each particle count."""
    values, runs = {}, {}
    for key, own in _section(section, name).items():
        if not str(key).isdecimal():
            raise UserError(f"{name} is by particle count, as in {name}.1000, and not {key!r}")
        count = int(key)
        values[count] = _flat(_section(own, f"{name}.{key}"))
        if "runs" in values[count]:
            runs[count] = converted(values[count].pop("runs"), "filters.runs", f"{name}.{key}.runs")
    return values, runs
