"""What a model's functions get as `x`, `u` and `p`. Free of JAX.

A *transform* restates a problem as a larger one, as to carry a constraint. The arrays that it
needs, its *internal values*, travel with `p` but are not among the user's parameters.
"""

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
    """A model asked for a name that it does not have.

    It is a `KeyError` and an `AttributeError` too, so that `get` and `hasattr` work as usual.
    """

    __str__ = InputError.__str__  # KeyError would put the message in quotes.


class Named(Mapping[str, Any]):
    """One scenario's states, controls or parameters, read as `x.prey` or `x["prey"]`.

    A user's own name comes before a mapping's method, so `p.values` may be a parameter. Code that
    must work for any model therefore uses only `in`, `[]` and iteration.

    Args:
        kind: What an error calls an entry: "state", "control" or "parameter".
        values: The entries by name.
        internal: Values that transforms have added, which are not among the entries.
    """

    def __init__(
        self, kind: str, values: Mapping[str, Any], internal: Mapping[str, Any] | None = None
    ):
        self._kind = kind
        self._values = values
        self._internal = internal or {}

    def __getitem__(self, name: str) -> Any:
        try:
            require_known(self._kind, name, self._values)
        except InputError as error:
            raise UnknownName(str(error)) from None
        return self._values[name]

    def __getattribute__(self, name: str) -> Any:
        # This runs before the usual lookup, so that an entry hides a method of the same name.
        if not name.startswith("_") and name in self._values:
            return self._values[name]
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        # This runs once the usual lookup has failed, to raise an error that suggests a name.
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
    """The result of `compute()`, memoised on `p` so that a problem's functions can share it.

    The result is kept under `name`, and computed again if `of`, the value that it is computed
    from, is another object. Without this, each function would trace the same work again.
    """
    memo = vars(p).setdefault("_memo", {})
    if name in memo:
        source, result = memo[name]
        if source is of:
            return result
    result = compute()
    memo[name] = (of, result)
    return result


def without(values: Named, prefix: str) -> Named:
    """`values` without the entries whose names start with `prefix`, which a transform added."""
    kept = {name: values[name] for name in values if not name.startswith(prefix)}
    return Named(values._kind, kept, values._internal)


Rate = Callable[[Scalar, Named, Named, Named], Amount]
"""A function of `(t, x, u, p)` to one rate, such as a running cost."""
Rates = Callable[[Scalar, Named, Named, Named], Mapping[str, Amount]]
"""A function of `(t, x, u, p)` to rates by name, such as the dynamics."""
Measure = Callable[[Named, Named], Amount]
"""A function of `(x, p)`, such as a terminal cost."""


INTERVAL = "interval"
"""The name of an optional internal value, which the integrators set to the interval's index."""


def in_this_interval(p: Named, name: str) -> "Array":
    """The present interval's row of the internal table `name`, which has one for each interval."""
    table = p._internal[name]
    index = p._internal[INTERVAL].astype("int32")  # It is held as a float, like every input.
    return table[index]


def internal_value(p: Named, name: str) -> "Array":
    """A value that a transform added to the problem. It is not among the user's parameters."""
    return p._internal[name]


def with_internal_value(p: Named, name: str, value: "Array") -> Named:
    """The parameters with one internal value changed."""
    return Named(p._kind, p._values, {**p._internal, name: value})
