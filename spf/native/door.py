"""Between Python and a kernel: arguments are converted and checked, and results are boxed."""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

from spf.clock import one_off
from spf.native.buffers import Buffer, Callback, converted, keep
from spf.native.listing import call, do, leave_if, let, owner, writing
from spf.native.values import FLOAT, TRUTH, WHOLE, Value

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
                    from spf.native.jit import built_in

                    compiled = built_in(function.__name__, _assembly(function, forms))
                    door.__setstate__((compiled, (), {}, vars(door)))
            return door(*arguments)

        door: Any = partial(compile_and_call)  # it can be pointed elsewhere, and costs no frame
        return update_wrapper(door, function)

    return decorate


def _assembly(function: Callable[..., Any], forms: tuple[Form, ...]) -> str:
    with writing() as listing:
        leave_if(let(f"icmp ne i64 %count, {len(forms)}"), "misfit")
        lengths: dict[str, Value] = {}
        results = function(*(_admitted(i, form, lengths) for i, form in enumerate(forms)))
        if isinstance(results, tuple):
            boxes = list(map(_boxed, results))
            keep(result := call("ptr", "PyTuple_New", f"i64 {len(boxes)}"), owner("Py_DecRef"))
            for i, box in enumerate(boxes):
                call("void", "Py_IncRef", f"ptr {box}")
                call("i32", "PyTuple_SetItem", f"ptr {result}", f"i64 {i}", f"ptr {box}")
        else:
            result = _boxed(results)
        call("void", "Py_IncRef", f"ptr {result}")
        do(f"store ptr {result}, ptr %result", "br label %exit", "out_of_memory:")
        call("ptr", "PyErr_NoMemory")
        do("br label %exit", "misfit:")
        call(
            "void",
            "PyErr_SetString",
            f"ptr {let('load ptr, ptr @PyExc_ValueError')}",
            "ptr @misfit",
        )
        do("br label %exit", "exit:")
    wanted = ", ".join(f"({form})" if isinstance(form, str) else form.__name__ for form in forms)
    message = f"the shapes do not fit: {function.__name__} takes {wanted}"
    return "\n".join(
        [
            f'@misfit = private constant [{len(message) + 1} x i8] c"{message}\\00"',
            "@PyExc_ValueError = external global ptr",
            *listing.declarations,
            *(line for lines in listing.subroutines.values() for line in lines),
            "define ptr @KERNEL(ptr %self, ptr %arguments, i64 %count) nounwind {",
            *("%result = alloca ptr", *listing.entry, "store ptr null, ptr %result"),
            *(*listing.body, *listing.cleanup),
            *("%returned = load ptr, ptr %result", "ret ptr %returned", "}"),
        ]
    )


def _admitted(position: int, form: Form, lengths: dict[str, Value]) -> Any:
    address = let(f"getelementptr ptr, ptr %arguments, i64 {position}")
    given = let(f"load ptr, ptr {address}")
    if form is Callback:
        return Callback(given)
    if not isinstance(form, str):
        kind, reader = (
            (FLOAT, "PyFloat_AsDouble") if form is float else (WHOLE, "PyLong_AsLongLong")
        )
        number = Value(call(kind, reader, f"ptr {given}"), kind)
        leave_if(let(f"icmp ne ptr {call('ptr', 'PyErr_Occurred')}, null"), "exit")
        return number
    kind, axes = WHOLE if form.startswith("int ") else FLOAT, form.removeprefix("int ").split()
    buffer = converted(given, len(axes), kind)
    for axis, length in zip(axes, buffer.shape, strict=True):
        wanted = int(axis) if axis.isdigit() else lengths.setdefault(axis, length)
        leave_if((length != wanted).read(), "misfit")
    return buffer


def _boxed(result: Buffer | Value) -> str:
    if isinstance(result, Buffer):
        assert result.array, "only a whole array from `empty` can be returned"
        return result.array
    if result.kind == TRUTH:
        box = call("ptr", "PyBool_FromLong", f"i64 {result.converted('zext', WHOLE).read()}")
    else:
        maker = "PyFloat_FromDouble" if result.kind == FLOAT else "PyLong_FromLongLong"
        box = call("ptr", maker, f"{result.type} {result.read()}")
    keep(box, owner("Py_DecRef"))
    return box
