"""Running one function on both back ends."""

import jax
import numpy as np

from malariajax.native import machine
from malariajax.native.compiler import compile_jaxpr
from malariajax.native.kernel import Kernel

HOST = machine.host()
TARGETS = {"host": HOST}
if "+avx2" in HOST.features:
    TARGETS["avx2"] = HOST._replace(cpu="haswell", features="", width=4)


def kernel_of(function, *arguments, target=HOST, uniform=()):
    jaxpr = jax.make_jaxpr(function)(*(argument[0] for argument in arguments))
    flags = [place in uniform for place in range(len(arguments))]
    return Kernel(compile_jaxpr(jaxpr, flags, target))


def natively(function, *arguments, **settings):
    """The leaves of `function` for each row of the arguments."""
    return kernel_of(function, *arguments, **settings)(arguments, max(map(len, arguments)), 2)


def assert_same_as_xla(function, *arguments, rtol=1e-12, atol=0.0, **settings):
    rows = max(map(len, arguments))
    whole = [np.broadcast_to(a, (rows, *a.shape[1:])) for a in arguments]
    # Row by row, because `vmap` itself changes what some indices out of range do.
    expected = jax.tree.leaves(jax.jit(lambda a: jax.lax.map(lambda row: function(*row), a))(whole))
    for found, wanted in zip(natively(function, *arguments, **settings), expected, strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        if found.dtype.kind == "f":
            np.testing.assert_allclose(found, wanted, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(found, wanted)
