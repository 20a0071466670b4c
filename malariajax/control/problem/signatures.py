"""Checking that a user's function takes the arguments that it will be given. Free of JAX."""

import inspect

from malariajax.errors import InputError

# The *forms* of users' functions: the names of their arguments, as messages give them.
RATE = "t, x, u, p"
MEASURE = "x, p"
IN_TIME = "t, p"

FUNCTIONS = {
    "dynamics": RATE,
    "running_cost": RATE,
    "outputs": RATE,
    "jump": RATE,
    "jump_cost": RATE,
    "jump_outputs": RATE,
    "terminal_cost": MEASURE,
}
"""The fields of a `Problem` that hold its equations, and the form of each."""


def form_of(what: str, function: object, *forms: str, advice: str = "") -> str:
    """The first of the `forms`, like "x, p", whose number of arguments `function` accepts.

    If there is none, an error calls the function `what` and ends with the `advice`.
    """
    wanted = " or ".join(f"({form})" for form in forms)
    if not callable(function):
        raise InputError(f"{what} must be a function of {wanted}, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in functions have no signature to read.
        return forms[0]
    for form in forms:
        placeholders = form.split()
        try:
            signature.bind(*placeholders)
        except TypeError:
            continue
        return form
    taken = ", ".join(signature.parameters)
    raise InputError(f"{what} must be a function of {wanted}, but it takes ({taken}).{advice}")
