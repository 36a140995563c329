"""Turn a kernel's Python source into an object file that runs without Numba."""

import importlib
import typing
from typing import Any

import llvmlite.binding as llvm
import numba

from psfcli.errors import PsfcliError

_C_LIBRARY = {"memset", "memcpy", "memmove", "sqrt", "floor"}


def compile_kernel(name: str, machine: Any) -> tuple[list[str], bytes]:
    """The argument types and machine code of `module.function`, exported as `kernel`."""
    module_name, function_name = name.split(".")
    function = getattr(importlib.import_module(f"psfcli.native.{module_name}"), function_name)
    hints = typing.get_type_hints(function, include_extras=True)
    del hints["return"]
    kinds = [
        hint.__name__ if hint in (int, float) else hint.__metadata__[0] for hint in hints.values()
    ]
    scalars = {"int": numba.int64, "float": numba.float64}
    types = [scalars.get(kind) or numba.types.CPointer(getattr(numba, kind)) for kind in kinds]
    compiled = numba.cfunc(numba.void(*types), error_model="numpy")(function)

    module = llvm.parse_assembly(compiled.inspect_llvm())
    _drop_error_paths(module, compiled.native_name, machine)
    needed = {f.name for f in module.functions if f.is_declaration and f.name[:5] != "llvm."}
    if needed - _C_LIBRARY:
        raise PsfcliError(
            f"Numba {numba.__version__} left {name} calling {', '.join(sorted(needed))}; "
            "install another version of Numba"
        )
    return kinds, machine.emit_object(module)


def _drop_error_paths(module: Any, entry: str, machine: Any) -> None:
    """With every helper private, LLVM proves that none raises and drops the calls into Numba."""
    for function in module.functions:
        if function.name == entry:
            function.name = "kernel"
        elif not function.is_declaration:
            function.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
