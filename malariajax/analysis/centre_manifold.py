"""The direction of the bifurcation at R0 = 1, by Castillo-Chavez and Song (2004).

There the Jacobian of x' = f(x, λ) has a right null vector w and a left one v, with v·w = 1. On the
centre manifold, the amount c of infection along w obeys c' = a c² / 2 + b λ c, with λ measured from
the threshold, and

    a = Σ v_k w_i w_j ∂²f_k/∂x_i∂x_j,        b = Σ v_k w_i ∂²f_k/∂x_i∂λ.

The bifurcation is backward if a > 0. Every array here has a first axis of scenarios.

`model` holds the equations and `setting` the numbers. λ is the log of the factor by which one
parameter is scaled, with the sign that makes R0 rise. A `Route` says which parameter that is, and
has the λ at which R0 is 1 as `start`, and the disease-free state there. Under seasons of period T,
f stands for (x(T) - x(0)) / T.
"""

import numpy as np
from jaxtyping import Float, Int

from malariajax.analysis.branch import Route, residual_and_jacobian
from malariajax.analysis.transmission import Setting, Transmission

Points = Float[np.ndarray, "scenarios states+1"]
"""For each scenario, the states followed by λ, or a direction in which those change."""
Jacobians = Float[np.ndarray, "scenarios states states+1"]
Indices = Int[np.ndarray, " entries"]


def bifurcation_coefficients(
    model: Transmission, setting: Setting, route: Route
) -> tuple[Float[np.ndarray, " scenarios"], Float[np.ndarray, " scenarios"]]:
    """The coefficients a and b at R0 = 1. b is per unit of λ, not of the parameter itself."""
    infected = model.indices_of(model.roles.infected)
    uninfected = np.setdiff1d(np.arange(model.system.states.size), infected)
    point = np.column_stack([route.disease_free, route.start])

    def jacobian_at(point: Points) -> Jacobians:
        """The Jacobian of f in the states and λ, at each scenario's point."""
        return model.map_rows(residual_and_jacobian, setting, route, point)[1]

    jacobian = _finite_or_stand_in(jacobian_at(point))
    left, right = _null_vectors(_block(jacobian, infected))

    # The two directions are w, and a unit change of λ. In each, the uninfected states move so as to
    # stay steady.
    along_infection = np.zeros_like(point)
    along_infection[:, infected] = right
    along_infection[:, uninfected] = _uninfected_response(jacobian, along_infection, uninfected)
    along_parameter = np.zeros_like(point)
    along_parameter[:, -1] = 1
    along_parameter[:, uninfected] = _uninfected_response(jacobian, along_parameter, uninfected)

    def second_derivative(direction: Points) -> np.ndarray:
        """v·D²f(w, direction), by central differences of the exact Jacobian.

        Those compile far sooner than a second derivative does.
        """
        step = _difference_step(model, point, direction)
        offset = step[:, None] * direction
        ahead = jacobian_at(point + offset)
        behind = jacobian_at(point - offset)
        difference = (ahead - behind)[:, infected]  # The left null vector is 0 elsewhere.
        return np.einsum("si,sij,sj->s", left, difference, along_infection) / (2 * step)

    with np.errstate(divide="ignore", invalid="ignore"):
        return second_derivative(along_infection), second_derivative(along_parameter)


def _finite_or_stand_in(jacobian: Jacobians) -> Jacobians:
    """The Jacobians, with -I for a failed scenario's, whose NaN would make the whole SVD raise."""
    is_finite = np.isfinite(jacobian).all(axis=(1, 2), keepdims=True)
    stand_in = -np.eye(*jacobian.shape[1:])
    return np.where(is_finite, jacobian, stand_in)


def _block(jacobian: Jacobians, indices: Indices) -> np.ndarray:
    """The square block of each Jacobian that has these rows and columns."""
    return jacobian[:, indices][:, :, indices]


def _null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left and right null vectors v and w of singular matrices, with Σ w = 1 and v·w = 1."""
    # The singular vectors of the least singular value, which comes last, are the null vectors.
    left_vectors, _, right_vectors = np.linalg.svd(matrix)
    left = left_vectors[..., -1]
    right = right_vectors[:, -1]
    right = right / right.sum(axis=1, keepdims=True)
    left = left / np.vecdot(left, right)[:, None]
    return left, right


def _uninfected_response(jacobian: Jacobians, direction: Points, uninfected: Indices) -> np.ndarray:
    """How the uninfected states must change to stay steady, as the rest moves along `direction`."""
    disturbance = jacobian[:, uninfected] @ direction[..., None]
    inverse = np.linalg.pinv(_block(jacobian, uninfected), rcond=0)
    return -(inverse @ disturbance)[..., 0]


def _difference_step(model: Transmission, point: Points, direction: Points) -> np.ndarray:
    """The step of a central difference along `direction`.

    It moves a state by at most eps^(1/3) of its population, and λ by at most eps^(1/3). That power
    balances the error of truncation against that of rounding.
    """
    sizes = np.ones_like(point)
    for population in model.roles.populations:
        members = model.indices_of(population.members)
        sizes[:, members] = point[:, members].sum(axis=1, keepdims=True)
    fastest_change = np.abs(direction / sizes).max(axis=1)
    return np.finfo(point.dtype).eps ** (1 / 3) / fastest_change
