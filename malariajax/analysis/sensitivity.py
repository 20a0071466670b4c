"""How R0, prevalence and the optimal cost answer to each parameter, near the present values."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.analysis.equilibria import equilibria
from malariajax.analysis.parts import OUTCOMES
from malariajax.analysis.preparation import require_no_jumps
from malariajax.analysis.reproduction import reproduction_number
from malariajax.analysis.transmission import Constants
from malariajax.control.optimise.choice import default_method_class
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import as_floats, working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.solve import solve
from malariajax.control.system.separation import separate
from malariajax.errors import InputError, require_known

# The derivative of the optimal cost is good to about the square root of the optimality residual, so
# the solves that are differentiated get tight tolerances.
_OPTIMALITY_TOLERANCE = 1e-10
_INTEGRATION_TOLERANCE = 1e-8


def outcome(problem: Problem, of: str, controls: Constants, method: Method | None = None) -> Array:
    """R0, the prevalence of the highest endemic state, or the optimal cost. NaN where it fails.

    `of` names which, and `controls` has constant levels for the first two. The prevalence is 0 if
    there is no endemic state. `method` is the optimiser for the cost.
    """
    require_known("outcome", of, OUTCOMES)
    if of == "r0":
        return reproduction_number(problem, controls).r0
    if of == "prevalence":
        found = equilibria(problem, controls)
        # The endemic states come most prevalent first.
        highest = jnp.where(found.count > 0, found.prevalence[..., 0], 0)
        return jnp.where(found.converged, highest, jnp.nan)
    if controls:
        raise InputError("The optimal cost chooses its own controls, so it takes no levels.")
    solution = solve(problem, method)
    return jnp.where(solution.converged, solution.objective, jnp.nan)


def sensitivity(
    problem: Problem, of: str = "r0", controls: Constants = None
) -> dict[str, Float[Array, "*scenarios"]]:
    """The normalised index (p / y) ∂y/∂p, for each parameter and each constant level.

    An index of 0.5 means that 1% more of the parameter gives 0.5% more of the outcome. It is NaN
    where the outcome is 0 or was not found. An array parameter is scaled as a whole.

    Args:
        problem: One scenario or a batch.
        of: `r0`, `prevalence` at the highest endemic state, or the optimal `cost`.
        controls: Constant levels, for the first two.

    Returns:
        By name, each scenario's index.

    Examples:
        >>> import malariajax as mj
        >>> round(float(mj.sensitivity(mj.preset("osman"))["beta_h"]), 6)
        0.5
    """
    require_known("outcome", of, OUTCOMES)
    if of != "cost":
        # R0 and equilibria come from the flows alone, so the states must not change in jumps.
        require_no_jumps(problem)
    levels = {name: as_floats(name, level) for name, level in (controls or {}).items()}
    # A signal, such as the rain, is not an array, and gets no index.
    parameters = {name: v for name, v in problem.parameters.items() if hasattr(v, "ndim")}
    names = (*parameters, *levels)
    method = _precise_method(problem) if of == "cost" else None

    def scaled_outcome(factors: Array) -> tuple[Array, Array]:
        """The outcome with each number multiplied by its factor.

        It is returned twice: once to be differentiated, and once for `has_aux` to pass on.
        """
        factor_of = dict(zip(names, factors, strict=True))
        scaled_parameters = {name: factor_of[name] * value for name, value in parameters.items()}
        scaled_levels = {name: factor_of[name] * level for name, level in levels.items()}
        value = outcome(problem.with_parameters(**scaled_parameters), of, scaled_levels, method)
        return value, value

    # The derivative with respect to a factor on p, at 1, is p ∂y/∂p.
    derivatives, value = jax.jacfwd(scaled_outcome, has_aux=True)(jnp.ones(len(names)))
    value = value[..., None]
    indices = derivatives / value + 0.0  # Adding 0 turns -0.0 into 0.0.
    indices = jnp.where(value != 0, indices, jnp.nan)
    return dict(zip(names, jnp.moveaxis(indices, -1, 0), strict=True))


def _precise_method(problem: Problem) -> Method | None:
    """The default method with tight tolerances, or None in float32, which cannot meet them."""
    if working_dtype() != np.float64:
        return None
    # The default method depends on the traced equations.
    system, _ = separate(problem, problem.scenarios or 1)
    method_class = default_method_class(system)
    return method_class(
        tolerance=_OPTIMALITY_TOLERANCE, integration_tolerance=_INTEGRATION_TOLERANCE
    )
