"""Calling one compiled function from another by its address.

Numba copies a function into each of its callers and optimises it again there, at every depth. For
the scan that takes several seconds a caller. This module leans on Numba's calling convention, and
`tests/likelihood/test_bridges.py` guards it.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic


class Linked:
    """A compiled `function` that compiled code can `call`, with a tuple of its arguments.

    Its types are those of the example `arguments` and `result`. A caller looks its address up at
    each call, so it need not be loaded until a call is made.
    """

    def __init__(self, function: Any, arguments: tuple[Any, ...], result: Any = None) -> None:
        self.function, self.signature = function, typeof(result)(*map(typeof, arguments))
        self._address, self._symbol = ctypes.c_void_p(), f"bayeshf_{function.py_func.__qualname__}"
        llvmlite.binding.add_symbol(self._symbol, ctypes.addressof(self._address))

        def typed(_context: Any, arguments: Any) -> Any:
            return self.signature.return_type(types.Tuple(self.signature.args)), self._write_call

        self.call = intrinsic(typed)

    def load(self) -> None:
        """Compile it, or read it from disk."""
        self.function.compile(self.signature)
        made = self.function.overloads[self.signature.args]
        self._address.value = made.library.get_pointer_to_function(made.fndesc.llvm_func_name)

    def _write_call(self, context: Any, builder: Any, _: Any, given: Any) -> Any:
        convention, result, kinds = (
            context.call_conv,
            self.signature.return_type,
            self.signature.args,
        )
        address = builder.module.globals.get(self._symbol)
        if address is None:
            pointer = convention.get_function_type(result, kinds).as_pointer()
            address = ir.GlobalVariable(builder.module, pointer, self._symbol)
        callee = builder.load(address)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, callee)):
            convention.return_user_exc(builder, RuntimeError, (f"{self._symbol} is not loaded.",))
        values = cgutils.unpack_tuple(builder, given[0])
        status, value = convention.call_function(builder, callee, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value


def linked(*arguments: Any, result: Any = None) -> Callable[[Any], Linked]:
    """Make a compiled function `Linked`, as a decorator."""
    return lambda function: Linked(function, arguments, result)
