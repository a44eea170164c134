"""Tells the user why a function cannot be traced, and what to write instead."""

import linecache
import traceback

from spf.tracing.checks.callers import package_at
from spf.tracing.trace import HiddenTraceError


def explanation(name: str, failure: Exception, is_batched: bool) -> str:
    is_hidden = isinstance(failure, HiddenTraceError)
    cause = ": it tests its argument's type, or catches errors" if is_hidden else _cause(failure)
    if is_batched:
        effect = "It is called on whole batches, and its derivatives come from differences."
    else:
        effect = (
            "Until then it is called on one state at a time, which is slow, and its derivatives "
            "come from differences."
        )
    return f"`{name}` cannot be traced{cause}. {effect}"


def _cause(error: BaseException) -> str:
    """Name the user's line that stopped the trace, its operation, and what to write instead."""
    place, library = "", ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if (package := package_at(frame)) not in ("numpy", "scipy", "spf"):
            source = linecache.getline(code.co_filename, line).strip()
            place, library = f" at {code.co_filename}:{line}", ""
            if source:
                place += f", `{source}`"
        elif package == "scipy" and not library:
            owner = frame.f_locals.get("self")
            member = code.co_name if owner is None else f"{type(owner).__name__}.{code.co_name}"
            library = f"{module.partition('._')[0]}'s {member.removesuffix('.__call__')}"
    if library:
        return (
            f"{place}: {library} needs plain numbers. For speed, write the formula in NumPy "
            "(np.interp and scipy.special are traced), or at least so that x[0], x[1], ... may "
            "be arrays, as in table((x[0], x[1]))"
        )
    # NumPy reports a refused float as "setting an array element with a sequence".
    reason = error.__cause__ if isinstance(error, ValueError) and error.__cause__ else error
    if "ufunc" in str(reason):
        return f"{place}: {reason}; build that array with np.stack, not np.array"
    advice = "" if "; use " in str(reason) else "; use NumPy's elementwise functions for speed"
    return f"{place}: {reason}{advice}"
