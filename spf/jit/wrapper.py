"""The `kernel` decorator, which also converts a kernel's arguments and boxes its results."""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

from spf.base.timing import one_off
from spf.jit import objects
from spf.jit.buffers import as_buffer, boxed, parse_axes, require_equal
from spf.jit.builder import building, declare, emit
from spf.jit.objects import NULL, call_c_api
from spf.jit.records import placeholder
from spf.jit.values import INT64, POINTER, Value, Variable

ArgumentSpec = str | type

_lock = threading.RLock()


def kernel(*specs: ArgumentSpec) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function when it is first called.

    Each argument has a spec: `float`, `int`, `Callback`, the class of a `Record`, or the axes of an
    array, as in "n N" for floats and "int N" for integers. Axes of one name must have one length,
    and a number fixes the length. NumPy converts whatever is given, or raises. The function may
    return numbers, and arrays from `empty`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def compile_and_call(*arguments: Any) -> Any:
            with _lock, one_off():
                if wrapper.func is compile_and_call:
                    from spf.jit.engine import builtin_function

                    compiled = builtin_function(function.__name__, _assembly(function, specs))
                    wrapper.__setstate__((compiled, (), {}, vars(wrapper)))
            return wrapper(*arguments)

        wrapper: Any = partial(compile_and_call)  # a partial can be retargeted, and adds no frame
        return update_wrapper(wrapper, function)

    return decorate


def _assembly(function: Callable[..., Any], specs: tuple[ArgumentSpec, ...]) -> str:
    """Record the function as the IR of a CPython built-in that takes `METH_FASTCALL` arguments."""
    wanted = ", ".join(f"({spec})" if isinstance(spec, str) else spec.__name__ for spec in specs)
    with building() as builder:
        result = Variable(NULL)
        results = function(*_convert_arguments(specs))
        if isinstance(results, tuple):
            result.set(
                objects.as_tuple(objects.word_array(list(map(boxed, results))), len(results))
            )
        else:
            result.set(objects.incref(boxed(results)))
        emit("br label %exit", "mismatch:")
        _set_value_error(f"the shapes do not fit: {function.__name__} takes {wanted}")
        emit("br label %exit", "exit:")
        owned: list[Any] = []
        for kind in "objects", "spaces":
            slots = f"[{builder.slots[kind]} x ptr]"
            builder.entry.append(f"%{kind} = alloca {slots}")
            builder.entry.append(f"store {slots} zeroinitializer, ptr %{kind}")
            owned += [Value(f"%{kind}", POINTER), builder.slots[kind]]
        objects.release(*owned)
        emit(f"ret ptr {result.read()}")
    return builder.assembly("ptr", "ptr %self, ptr %arguments, i64 %count")


def _convert_arguments(specs: tuple[ArgumentSpec, ...]) -> list[Any]:
    require_equal([(Value("%count", INT64), len(specs))])
    given = Value("%arguments", POINTER)
    arguments, pairs = [], []
    lengths: dict[str, Value] = {}  # by the axis's name
    for i, spec in enumerate(specs):
        item = objects.load_word(given, i)
        if not isinstance(spec, str):
            arguments.append(placeholder(item, spec))
            continue
        kind, axes = parse_axes(spec)
        arguments.append(array := as_buffer(item, len(axes), kind))
        for axis, length in zip(axes, array.shape, strict=True):
            wanted = int(axis) if axis.isdigit() else lengths.setdefault(axis, length)
            if wanted is not length:
                pairs.append((length, wanted))
    require_equal(pairs)
    return arguments


def _set_value_error(message: str) -> None:
    declare(f'@message = private constant [{len(message) + 1} x i8] c"{message}\\00"')
    error = objects.load_word(objects.symbol("PyExc_ValueError"), 0)
    call_c_api("PyErr_SetString", error, Value("@message", POINTER), gives="void")
