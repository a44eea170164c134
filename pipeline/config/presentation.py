"""A filter's label, line and source, found from its name and its section of a study's config.

A packaged filter's class holds them, as `_presentation`. A packaged variant overrides what is its
own under the same key in its file in conf/filters/. Neither is stored with a study, so the results
of any release are presented alike.
"""

from collections import Counter
from collections.abc import Mapping

import spf
from pipeline.config import catalogue
from pipeline.config.schema import Settings
from spf.filters.presentation import Presentation

PRESENTATION_KEY = "_presentation"


def packaged_presentation(name: str, section: Settings) -> Presentation | None:
    """The presentation of the packaged filter of this name, or None if this is another filter."""
    if name not in catalogue.names("filters"):
        return None
    packaged = catalogue.read(f"filters/{name}")[name]
    of_class = _of_class(packaged | section)
    if of_class is None or section.get("class", packaged["class"]) != packaged["class"]:
        return None
    return of_class._replace(**packaged.get(PRESENTATION_KEY, {}))


def source_of(name: str, section: Settings) -> str | None:
    """The publication to cite for a filter of a packaged class, whatever its name."""
    presentation = packaged_presentation(name, section) or _of_class(section)
    return presentation.source if presentation else None


def labels_of(sections: Mapping[str, Settings]) -> dict[str, str]:
    """The one label that each filter has on the terminal, on the page and in every figure.

    It is the section's `label`, or else the packaged filter's, or else the name. Two filters that
    would have the same label also show their names.
    """
    labels = {}
    for name, section in sections.items():
        packaged = packaged_presentation(name, section)
        labels[name] = str(section.get("label") or (packaged.label if packaged else name))
    uses = Counter(labels.values())
    return {k: label if uses[label] == 1 else f"{label} ({k})" for k, label in labels.items()}


def _of_class(section: Settings) -> Presentation | None:
    if "path" in section:  # the user's own class, even if it has a packaged one's name or base
        return None
    return getattr(getattr(spf, section.get("class", ""), None), PRESENTATION_KEY, None)
