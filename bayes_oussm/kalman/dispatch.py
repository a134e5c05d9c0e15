"""From a family's code to its site, in compiled code.

The sites are compiled once for every size of the filter, which finds them in a table from the linker.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_oussm.kalman.compiling import inlined
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.families.sites import Site, call_site, constant

_SYMBOL = "bayes_oussm_site_addresses"
_ADDRESSES = np.zeros(len(FAMILIES), np.intp)
binding.add_symbol(_SYMBOL, _ADDRESSES.ctypes.data)


def link_families(codes: Iterable[int]) -> None:
    """Compile or load these families' sites. A cell of any other family has the density NaN."""
    families = list(FAMILIES.values())
    for code in codes:
        _ADDRESSES[code] = families[code].address()


@intrinsic
def _address(typing: Any, code: Any) -> tuple[Any, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        kind = ir.ArrayType(cgutils.intp_t, len(FAMILIES))
        table = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, kind, _SYMBOL)
        return builder.load(builder.gep(table, [cgutils.intp_t(0), values[0]]))

    return types.intp(types.intp), emit


@inlined
def family_site(code: int, arguments: tuple[float, ...]) -> Site:
    address = _address(code)
    return call_site(address, arguments) if address else constant(np.nan)
