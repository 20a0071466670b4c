"""Eigenvalues and spectral radii that, unlike `jnp.linalg.eig`, have derivatives of every order."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from malariajax.analysis import implicit

Matrix = Float[Array, "n n"]

# The error of Gelfand's formula about halves with each squaring, so these bring it near rounding.
_SQUARINGS = 48


def differentiable_eigenvalue(
    matrix: Matrix, value: Complex[Array, ""], vector: Complex[Array, " n"]
) -> Complex[Array, ""]:
    """`value`, a simple eigenvalue of `matrix` with the unit eigenvector `vector`.

    Its derivatives come from the implicit function theorem, applied to A v = λ v and v₀ᴴ v = 1,
    where v₀ is `vector` held fixed.
    """

    def residual(root: Array, given: tuple[Matrix, Array]) -> Array:
        """The errors of those two equations, where `root` is v and then λ, as real numbers."""
        matrix, fixed_vector = given
        eigenpair = _as_complex(root)
        v = eigenpair[:-1]
        eigen_error = matrix.astype(eigenpair.dtype) @ v - eigenpair[-1] * v
        length_error = jnp.vdot(_as_complex(fixed_vector), v) - 1
        return _as_real(jnp.append(eigen_error, length_error))

    root = _as_real(jnp.append(vector, value))
    # The value stays as it is, and gains the derivatives that keep the residual at 0.
    root = implicit.root_of(residual, root, (matrix, _as_real(vector)))
    return _as_complex(root)[-1]


def _as_real(z: Complex[Array, " n"]) -> Float[Array, " 2*n"]:
    """The real parts, followed by the imaginary parts."""
    return jnp.concatenate([z.real, z.imag])


def _as_complex(x: Float[Array, " 2*n"]) -> Complex[Array, " n"]:
    """The complex vector whose real parts are the first half of `x`, and imaginary the second."""
    real, imaginary = jnp.split(x, 2)
    return lax.complex(real, imaginary)


@jax.jit
def log_spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    """The log of the spectral radius ρ, by Gelfand's formula ρ(A) = lim ‖Aᵏ‖^(1/k).

    The matrix is squared again and again, and scaled to a norm of 1 each time so that it cannot
    overflow. If the j-th of those norms is nⱼ, then log ρ = Σ 2⁻ʲ log nⱼ.
    """

    def square(power: Matrix, weight: Array) -> tuple[Matrix, Array]:
        """Scale and square the power. The second result is its term of the sum, 2⁻ʲ log nⱼ."""
        norm = jnp.abs(power).sum()
        safe_norm = jnp.where(norm == 0, 1, norm)  # This keeps NaN out of the derivatives.
        power /= safe_norm
        term = jnp.where(norm == 0, -jnp.inf, weight * jnp.log(safe_norm))
        squared = (power[:, :, None] * power[None]).sum(axis=1)  # This is power @ power.
        return squared, term

    weights = 0.5 ** jnp.arange(_SQUARINGS, dtype=matrix.dtype)
    _, terms = lax.scan(square, matrix, weights)
    return terms.sum()


def perron_root(matrix: Matrix) -> Float[Array, ""]:
    """The spectral radius r of a matrix with no negative entry, which is also an eigenvalue."""
    radius = jnp.exp(log_spectral_radius(lax.stop_gradient(matrix)))
    # Hosts and vectors give the eigenvalues r and -r, but the derivative needs one to dominate.
    # So take the radius of A / c + I, which is r / c + 1, with c held at the value just found.
    safe_radius = jnp.where(radius == 0, 1, radius)
    shifted = matrix / safe_radius + jnp.eye(len(matrix))
    return radius * jnp.expm1(log_spectral_radius(shifted))
