"""Compiles LLVM IR, or takes its machine code from the cache, and loads it into this process."""

import ctypes
import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from spf.jit.cache import cached
from spf.jit.layout import check_layout

FASTCALL = 0x80  # CPython's METH_FASTCALL
NUMPY_SLOTS = {"PyArray_Type": 2, "PyArray_FromAny": 69, "PyArray_NewFromDescr": 94}
DTYPES = {"PyArray_Float64": np.dtype(float), "PyArray_Int64": np.dtype(np.longlong)}


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def builtin_function(name: str, assembly: str) -> Callable[..., Any]:
    """Make the function named @FUNCTION in `assembly` into a built-in function of Python."""
    address = address_of(link(name, assembly))
    method = _for_ever(_Method(name.encode(), address, FASTCALL, None))
    make = _python_function("PyCFunction_NewEx", ctypes.py_object, *[ctypes.c_void_p] * 3)
    return make(ctypes.addressof(method), None, None)


def address_of(symbol: str) -> int:
    return _toolchain()[1].get_function_address(symbol)


@cache
def link(name: str, assembly: str) -> str:
    """Load the function named @FUNCTION in `assembly`, and return the symbol to call it by."""
    machine, engine, description = _toolchain()
    key = hashlib.sha256(f"{description}\n{assembly}".encode()).hexdigest()[:32]
    symbol = f"{name}_{key}"
    code = cached(symbol, lambda: _compile(assembly.replace("@FUNCTION", f"@{symbol}"), machine))
    for needed in set(re.findall(r"@(Py\w+)", assembly)):
        llvm.add_symbol(needed, _address(needed))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return symbol


def processor() -> tuple[str, str]:
    """Return the name and the features of this processor, or empty strings if LLVM cannot tell."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


@cache
def _toolchain() -> tuple[Any, Any, str]:
    """Start LLVM, and return its target machine, its engine and a description for cache keys."""
    check_layout()  # all machine code comes by here, whether it is compiled or cached
    # Once a block so large has been freed, glibc keeps smaller ones, and their pages, for reuse.
    np.empty(2**21)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (cpu, features) = llvm.Target.from_triple(llvm.get_process_triple()), processor()
    new_machine = partial(target.create_target_machine, cpu, features, opt=1, jit=True)
    machine = new_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), new_machine())  # it owns this one
    return machine, _for_ever(engine), f"{machine.triple} {cpu} {features} {llvm.llvm_version_info}"


def _for_ever(item: Any) -> Any:
    """Keep it past the end of this module, as Python may still call a kernel then, or free one."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(item))
    return item


def _compile(assembly: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The loops are vectors already, so a few passes do as well as all of them, and sooner.
    passes = llvm.create_new_module_pass_manager()
    passes.add_simplify_cfg_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions(1)))
    return machine.emit_object(module)


def _address(name: str) -> int:
    """Find a name of the C API. NumPy's are in the table that it offers to extension modules."""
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
