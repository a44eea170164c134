"""What a user may say of a table, where the file leaves doubt."""

import codecs
import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from spf.base.errors import InputError

SECONDS_PER = {"ns": Decimal("1e-9"), "us": Decimal("1e-6"), "ms": Decimal("1e-3"), "s": Decimal(1)}
SECONDS_PER |= {"min": Decimal(60), "h": Decimal(3600), "day": Decimal(86400)}
SECONDS_PER |= {"week": Decimal(604_800), "excel": Decimal(86400)}
CHOICES = {
    "time_unit": list(SECONDS_PER),
    "model_unit": list(SECONDS_PER)[:-1],
    "origin": ["first", "model"],
    "order": ["any"],
    "targets": ["one"],
    "degrees": ["keep", "radians"],
}


@dataclass(frozen=True)
class Keys:
    """The `table.*` keys of a study, which the manual describes. Headers and values are text."""

    time: list[str] = field(default_factory=list)
    time_unit: list[str] = field(default_factory=list)  # of each of those
    model_unit: str | None = None
    time_zone: str | None = None
    origin: str | None = None
    order: str | None = None
    date_format: str | None = None
    interval: float | None = None
    since: float | None = None
    columns: dict[str, str] = field(default_factory=dict)
    std: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    degrees: str | None = None
    missing: list[str] | None = None
    valid: list[str] = field(default_factory=list)
    targets: str | None = None
    where: dict[str, list[str]] = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None

    @property
    def default_time(self) -> list[str]:
        """The name by which to look for the times, unless a key says what they are."""
        return [] if self.time or self.interval else ["time"]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Keys":
        """Checks the keys as a user gave them."""
        known, checked = KEY_NAMES, {}
        for key, value in given.items():
            if key not in known:
                near = difflib.get_close_matches(key, known, n=1)
                hint = f"Did you mean table.{near[0]}?" if near else f"Known: {', '.join(known)}."
                raise InputError(f"there is no key table.{key}. {hint}")
            if value is not None:
                checked[key] = _checked(key, value)
        keys = cls(**checked)
        if keys.interval and keys.time:
            raise InputError("give table.time or table.interval, but not both")
        if keys.time_unit and len(keys.time_unit) != max(len(keys.time), 1):
            raise InputError("table.time_unit needs one unit for each column in table.time")
        date_format = keys.date_format or "%"
        if "%" not in date_format:
            raise InputError(f"table.date_format must be like %d/%m/%Y, not {date_format!r}")
        if "%p" in date_format and "%I" not in date_format:
            raise InputError("in table.date_format, the hour must be %I for %p to count")
        return keys


KEY_NAMES = [each.name for each in fields(Keys)]


def _checked(key: str, value: Any) -> Any:
    if key in CHOICES:
        given = _texts(key, value) if key == "time_unit" else [value]
        if any(each not in CHOICES[key] for each in given):
            raise InputError(f"table.{key} may be {', '.join(CHOICES[key])}, not {value!r}")
        return given if key == "time_unit" else value
    if key == "interval":
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < 1e300):
            raise InputError(f"table.interval must be a positive number, not {value!r}")
        return float(value)
    if key == "since":
        if isinstance(value, bool) or not (isinstance(value, Real) and abs(float(value)) < 1e300):
            raise InputError(f"table.since must be a time on the model's clock, not {value!r}")
        return float(value)
    if key in ("time", "missing", "valid"):
        return _texts(key, value)
    if key in ("date_format", "sheet"):
        return _text(key, value)
    if key in ("encoding", "time_zone"):
        name = _text(key, value).removesuffix("-sig")
        try:
            return codecs.lookup(name).name if key == "encoding" else ZoneInfo(name).key
        except (LookupError, ValueError, OSError):
            example = "cp1250" if key == "encoding" else "Europe/Berlin"
            raise InputError(f"table.{key} must be a name like {example}, not {value!r}") from None
    if not isinstance(value, Mapping):
        raise InputError(f"table.{key} takes names, as in table.{key}.NAME=VALUE, not {value!r}")
    convert = _texts if key == "where" else _text
    return {str(name): convert(f"{key}.{name}", item) for name, item in value.items()}


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str | Real):
        raise InputError(f"table.{key} must be some text or a number, not {value!r}")
    return str(value).strip()


def _texts(key: str, value: Any) -> list[str]:
    return [_text(key, item) for item in (value if isinstance(value, list | tuple) else [value])]
