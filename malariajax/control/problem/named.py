"""What a model's functions get as `x`, `u` and `p`. Free of JAX."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from malariajax.errors import InputError, require_known

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Scalar: TypeAlias = Float[Array, ""]
    """One number of one scenario, such as the time."""
    Amount: TypeAlias = Float[Array, "..."] | float
    """A rate or a quantity in one scenario: one number, or an array if its state is one."""
else:  # To name JAX's array type would import JAX.
    Scalar = Amount = Any

Result = TypeVar("Result")


class UnknownName(InputError, KeyError, AttributeError):
    """A name that is missing. Being all three lets `get` and `hasattr` work as usual."""

    __str__ = InputError.__str__  # KeyError would put the message in quotes.


class Named(Mapping[str, Any]):
    """One scenario's states, controls or parameters, read as `x.prey` or `x["prey"]`.

    A user's own name comes before a mapping's method, so `p.values` may be a parameter. Code that
    must work for any model therefore uses only `in`, `[]` and iteration.
    """

    def __init__(
        self, kind: str, values: Mapping[str, Any], internal: Mapping[str, Any] | None = None
    ):
        self._kind, self._values, self._internal = kind, values, internal or {}

    def __getitem__(self, name: str) -> Any:
        try:
            require_known(self._kind, name, self._values)
        except InputError as error:
            raise UnknownName(str(error)) from None
        return self._values[name]

    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._values:
            return self._values[name]
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def once(p: Named, name: str, of: object, compute: Callable[[], Result]) -> Result:
    """What `compute` gives, shared by all of a problem's functions that ask with the same `of`.

    Each would otherwise trace it again, and a large array would be computed several times.
    """
    known = vars(p).setdefault("_known", {})
    if name not in known or known[name][0] is not of:
        known[name] = (of, compute())
    return known[name][1]


def without(values: Named, prefix: str) -> Named:
    """`values` less those that a transform added, whose names have this prefix."""
    kept = {name: values[name] for name in values if not name.startswith(prefix)}
    return Named(values._kind, kept, values._internal)


Rate = Callable[[Scalar, Named, Named, Named], Amount]
"""A function of `(t, x, u, p)` to one rate, such as a running cost."""
Rates = Callable[[Scalar, Named, Named, Named], Mapping[str, Amount]]
"""A function of `(t, x, u, p)` to rates by name, such as the dynamics."""
Measure = Callable[[Named, Named], Amount]
"""A function of `(x, p)`, such as a terminal cost."""


INTERVAL = "interval"
"""An internal value that, where a problem has it, the integrators set to the interval's index."""


def in_this_interval(p: Named, name: str) -> "Array":
    """The present interval's row of an internal table."""
    return p._internal[name][p._internal[INTERVAL].astype("int32")]


def internal_value(p: Named, name: str) -> "Array":
    """A value that a transform added to the problem. It is not among the user's parameters."""
    return p._internal[name]


def with_internal_value(p: Named, name: str, value: "Array") -> Named:
    """The parameters with one internal value changed."""
    return Named(p._kind, p._values, {**p._internal, name: value})
