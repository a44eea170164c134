"""From LLVM's assembly to a built-in function of Python, by way of the cache."""

import ctypes
import hashlib
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from spf.jit.cache import cached
from spf.jit.layout import check_layout

FASTCALL = 0x80
NUMPY_SLOTS = {"PyArray_Type": 2, "PyArray_FromAny": 69, "PyArray_NewFromDescr": 94}
DTYPES = {"PyArray_Floats": np.dtype(float), "PyArray_Wholes": np.dtype(np.longlong)}


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_methods: list[_Method] = []  # they must outlive their functions


def built_in(name: str, assembly: str) -> Callable[..., Any]:
    """The FUNCTION of `assembly`, for Python to call."""
    address = _toolchain()[1].get_function_address(linked(name, assembly))
    _methods.append(_Method(name.encode(), address, FASTCALL, None))
    make = _python_function("PyCFunction_NewEx", ctypes.py_object, *[ctypes.c_void_p] * 3)
    return make(ctypes.addressof(_methods[-1]), None, None)


@cache
def linked(name: str, assembly: str) -> str:
    """The symbol by which other machine code can call the FUNCTION of `assembly`."""
    machine, engine, description = _toolchain()
    key = hashlib.sha256(f"{description}\n{assembly}".encode()).hexdigest()[:32]
    symbol = f"{name}_{key}"
    code = cached(symbol, lambda: _compiled(assembly.replace("@FUNCTION", f"@{symbol}"), machine))
    for needed in set(re.findall(r"@(Py\w+)", assembly)):
        llvm.add_symbol(needed, _address(needed))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return symbol


def processor() -> tuple[str, str]:
    """Its name and its features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


@cache
def _toolchain() -> tuple[Any, Any, str]:
    check_layout()  # all machine code comes by here, whether it is compiled or cached
    # Once a block so large has been freed, glibc keeps smaller ones, and their pages, for reuse.
    np.empty(2**21)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (cpu, features) = llvm.Target.from_triple(llvm.get_process_triple()), processor()
    machine, owned = (target.create_target_machine(cpu, features, opt=1, jit=True) for _ in "12")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), owned)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))  # kernels may run until the very end
    return machine, engine, f"{machine.triple} {cpu} {features} {llvm.llvm_version_info}"


def _compiled(assembly: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The loops are vectors already, so two passes do as well as all of them, and sooner.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions(1)))
    return machine.emit_object(module)


def _address(name: str) -> int:
    """NumPy's functions come from the table through which every extension module reaches them."""
    if name in DTYPES:
        return id(DTYPES[name])
    if name not in NUMPY_SLOTS:
        return ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0
    read = _python_function(
        "PyCapsule_GetPointer", ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p
    )
    table = read(vars(np)["_core"]._multiarray_umath._ARRAY_API, None)
    return ctypes.cast(table, ctypes.POINTER(ctypes.c_void_p))[NUMPY_SLOTS[name]]


def _python_function(name: str, *types: Any) -> Any:
    return ctypes.PYFUNCTYPE(*types)((name, ctypes.pythonapi))
