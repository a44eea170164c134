"""Parses the command line's key=value arguments, in Hydra's grammar."""

import math

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep, ValueType
from hydra.errors import HydraException

from pipeline.config import catalogue
from pipeline.config.yaml_files import TEXT_KEY
from pipeline.system.errors import UserError

MAX_JOBS = 10_000
FILE_KEYS = [f"scenario.options.{key}" for keys in catalogue.FILE_OPTIONS.values() for key in keys]
SCENARIOS_WITH_FILES = "file", *catalogue.FILE_OPTIONS  # a glob leaves these out


def parse(argument: str, loader: ConfigLoader) -> Override:
    """Parse one argument. A path or a label stays text, even if it looks like a number."""
    parser = OverridesParser.create(loader)
    key, equals, value = argument.partition("=")
    is_text = bool(TEXT_KEY.fullmatch(key.lstrip("+")))
    try:
        (override,) = parser.parse_overrides([argument])
    except HydraException as error:
        if not equals:
            raise UserError(f"expected key=value or a .yaml file, not '{argument}'") from None
        if not (is_text or key.endswith(("out", "data", "path", *FILE_KEYS))):
            raise UserError(f"cannot read {argument[:200]}: {str(error)[:400]}") from None
        return parser.parse_overrides([f"{key}={_quoted(value)}"])[0]  # such as "a (1)"
    if override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        names = [str(name) for name in override.sweep_iterator()]
        if key == "scenario":
            names = [name for name in names if name not in SCENARIOS_WITH_FILES]
        if not names:
            raise UserError(f"{argument} matches nothing")
        value = f"choice({','.join(names)})"
    elif is_text and not set(value) & set("'\"({\\") and value not in ("", "null", "[]"):
        items = value.removeprefix("[").removesuffix("]") if value.startswith("[") else value
        quoted = ",".join(_quoted(item.strip()) for item in items.split(","))
        value = f"[{quoted}]" if value.startswith("[") else quoted
    else:
        return override
    return parser.parse_overrides([f"{key}={value}"])[0]


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def checked_sweeps(sweeps: list[Override]) -> list[Override]:
    """Return the sweeps, or refuse them if they make no job or too many."""
    counts = list(map(_count_values, sweeps))
    for sweep, count in zip(sweeps, counts, strict=True):
        if count < 1:
            raise UserError(f"{sweep.input_line} has no values")
    if math.prod(counts) > MAX_JOBS:
        raise UserError(
            f"a sweep may have up to {MAX_JOBS:,} jobs, and this has {math.prod(counts):,.0f}. "
            "For more realizations, raise runs"
        )
    return sweeps


def _count_values(override: Override) -> float:
    """The number of values in a sweep, found without writing out a range."""
    if not isinstance(sweep := override.value(), RangeSweep):
        return len(list(override.sweep_iterator()))
    start, stop, step = (number or 0 for number in (sweep.start, sweep.stop, sweep.step))
    try:
        return math.ceil((stop - start) / step) if step else 0
    except (OverflowError, ValueError):
        return math.inf
