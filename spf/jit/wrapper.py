"""Between Python and a kernel: arguments are converted and checked, and results are boxed."""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

from spf.base.timing import one_off
from spf.jit import objects
from spf.jit.buffers import Buffer, Callback, converted, require_equal
from spf.jit.builder import declare, do, leave_if, writing
from spf.jit.objects import NULL, from_python
from spf.jit.values import FLOAT, POINTER, WHOLE, Value, Variable

Form = str | type[float] | type[int] | type[Callback]

_lock = threading.RLock()


def kernel(*forms: Form) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function when it is first called.

    There is a form for each argument: `float`, `int`, `Callback`, or an array's axes, as in "n N"
    for floats and "int N" for whole numbers. Axes of one name must have one length. NumPy converts
    whatever is given to that form, or raises. The results are numbers, and arrays from `empty`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def compile_and_call(*arguments: Any) -> Any:
            with _lock, one_off():
                if door.func is compile_and_call:
                    from spf.jit.engine import built_in

                    compiled = built_in(function.__name__, _assembly(function, forms))
                    door.__setstate__((compiled, (), {}, vars(door)))
            return door(*arguments)

        door: Any = partial(compile_and_call)  # it can be pointed elsewhere, and costs no frame
        return update_wrapper(door, function)

    return decorate


def _assembly(function: Callable[..., Any], forms: tuple[Form, ...]) -> str:
    wanted = ", ".join(f"({form})" if isinstance(form, str) else form.__name__ for form in forms)
    with writing() as listing:
        result = Variable(NULL)
        results = function(*_admitted(forms))
        if isinstance(results, tuple):
            result.set(objects.as_tuple(objects.listed(list(map(_boxed, results))), len(results)))
        else:
            result.set(objects.shared(_boxed(results)))
        do("br label %exit", "misfit:")
        _complain(f"the shapes do not fit: {function.__name__} takes {wanted}")
        do("br label %exit", "exit:")
        owned: list[Any] = []
        for kind in "objects", "spaces":
            slots = f"[{listing.slots[kind]} x ptr]"
            listing.entry += [
                f"%{kind} = alloca {slots}",
                f"store {slots} zeroinitializer, ptr %{kind}",
            ]
            owned += [Value(f"%{kind}", POINTER), listing.slots[kind]]
        objects.release(*owned)
        do(f"ret ptr {result.read()}")
    return listing.assembly("ptr", "ptr %self, ptr %arguments, i64 %count")


def _admitted(forms: tuple[Form, ...]) -> list[Any]:
    require_equal([(Value("%count", WHOLE), len(forms))])
    given = Value("%arguments", POINTER)
    arguments = [_argument(objects.word(given, i), form) for i, form in enumerate(forms)]
    named: dict[str, Value] = {}
    lengths = [
        (length, int(axis) if axis.isdigit() else named.setdefault(axis, length))
        for form, argument in zip(forms, arguments, strict=True)
        if isinstance(form, str)
        for axis, length in zip(form.removeprefix("int ").split(), argument.shape, strict=True)
    ]
    require_equal([pair for pair in lengths if pair[0] is not pair[1]])
    return arguments


def _argument(given: Value, form: Form) -> Any:
    if form is Callback:
        return Callback(given)
    if isinstance(form, str):
        kind = WHOLE if form.startswith("int ") else FLOAT
        return converted(given, len(form.removeprefix("int ").split()), kind)
    kind, reader = (FLOAT, "PyFloat_AsDouble") if form is float else (WHOLE, "PyLong_AsLongLong")
    number = from_python(reader, given, gives=kind)
    leave_if((from_python("PyErr_Occurred") != NULL).read(), "exit")
    return number


def _boxed(result: Buffer | Value) -> Value:
    if isinstance(result, Value):
        return objects.boxed(result)
    assert result.array is not NULL, "only a whole array from `empty` can be returned"
    return result.array


def _complain(message: str) -> None:
    declare(f'@message = private constant [{len(message) + 1} x i8] c"{message}\\00"')
    error = objects.word(objects.symbol("PyExc_ValueError"), 0)
    from_python("PyErr_SetString", error, Value("@message", POINTER), gives="void")
