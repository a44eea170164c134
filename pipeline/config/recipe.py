"""What makes one of a study's filters, at each of its particle counts."""

from dataclasses import dataclass, field, replace

import spf
from pipeline.config.keys import converted
from pipeline.config.schema import Settings
from pipeline.system.errors import UserError
from spf.base.annotations import signature_of


@dataclass(frozen=True)
class Recipe:
    """A filter's class and all its settings but the particle count. `files` holds digests."""

    cls: type[spf.Filter]
    settings: Settings
    path: str | None = None
    files: dict[str, str] = field(default_factory=dict)
    ladder: list[int] | None = None  # its own particle counts
    label: str | None = None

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

    def build(self, particles: int) -> spf.Filter:
        return self.cls(**self.settings, **({"particles": particles} if self.has_particles else {}))

    def presented(self, name: str, particles: object, label: object) -> "Recipe":
        """With its own counts and label, where they are not None."""
        if particles is not None and not self.has_particles:
            raise UserError(f"filters.{name}.particles is set, but {name} has no particles")
        return replace(
            self,
            ladder=None
            if particles is None
            else converted(particles, "particles", f"filters.{name}.particles"),
            label=None
            if label is None
            else converted(label, "filters.label", f"filters.{name}.label"),
        )

    def written_out(self) -> Settings:
        source = {"path": self.path} if self.path else {}
        shown = {key: v for key, v in [("particles", self.ladder), ("label", self.label)] if v}
        return source | {"class": self.cls.__name__} | shown | self.settings
