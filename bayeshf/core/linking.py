"""Calling one compiled function from another by its address.

Numba copies a function into each of its callers and optimises it again there, at every depth. For
the scan that takes several seconds a caller. This module leans on Numba's calling convention, and
`tests/likelihood/test_bridges.py` guards it.
"""

from typing import Any

import llvmlite.binding
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic


class Linked:
    """A compiled `function`. Once it is loaded, compiled code can `call` it with a tuple."""

    def __init__(self, function: Any) -> None:
        self.function, self.symbol = function, f"bayeshf_{function.py_func.__qualname__}"

        def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
            result, kinds = self.signature.return_type, self.signature.args
            shape = context.call_conv.get_function_type(result, kinds)
            callee = cgutils.get_or_insert_function(builder.module, shape, self.symbol)
            values = cgutils.unpack_tuple(builder, given[0])
            status, value = context.call_conv.call_function(builder, callee, result, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        def typed(_context: Any, arguments: Any) -> Any:
            return self.signature.return_type(types.Tuple(self.signature.args)), generate

        self.call = intrinsic(typed)

    def load(self, *examples: Any) -> None:
        """Compile it for arguments like these, or read it from disk. Callers load after this."""
        kinds = tuple(map(typeof, examples))
        self.function.compile(kinds)
        made = self.function.overloads[kinds]
        self.signature = made.signature
        address = made.library.get_pointer_to_function(made.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(self.symbol, address)
