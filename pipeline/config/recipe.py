"""The recipe from which a study builds one filter at each of its particle counts."""

from dataclasses import dataclass, field, replace

import spf
from pipeline.config.keys import converted
from pipeline.config.schema import Settings
from pipeline.system.errors import UserError
from spf.base.annotations import signature_of


@dataclass(frozen=True)
class Recipe:
    """A filter's class, and all its settings but the particle count.

    Attributes:
        path: The user's file or module that defines the class, or None for a packaged filter.
        files: A digest of each file and piece of code that it depends on.
        ladder: Its own particle counts, or None if it takes the study's.
    """

    cls: type[spf.Filter]
    settings: Settings
    path: str | None = None
    files: dict[str, str] = field(default_factory=dict)
    ladder: list[int] | None = None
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

    def with_counts_and_label(self, name: str, particles: object, label: object) -> "Recipe":
        """This recipe with its own particle counts and label, where given, after checking them."""
        recipe = self
        if particles is not None:
            if not self.has_particles:
                raise UserError(f"filters.{name}.particles is set, but {name} has no particles")
            counts = converted(particles, "particles", f"filters.{name}.particles")
            recipe = replace(recipe, ladder=counts)
        if label is not None:
            label = converted(label, "filters.label", f"filters.{name}.label")
            recipe = replace(recipe, label=str(label))
        return recipe

    def written_out(self) -> Settings:
        """The filter's section of a study file."""
        source = {"path": self.path} if self.path else {}
        shown = {key: v for key, v in [("particles", self.ladder), ("label", self.label)] if v}
        return source | {"class": self.cls.__name__} | shown | self.settings
