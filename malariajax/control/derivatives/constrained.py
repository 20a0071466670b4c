"""Derivatives of an optimum under constraints.

A limit that binds must stay binding, so its multiplier `λ` moves too. With the penalty anchored on
the optimum, each outer iteration finds how the constraint values `c` respond to the inputs and to
the change `dλ`, and then sets

    dλ ← dλ + weight (dc - dlimit)

This is the method of multipliers on the linearised problem (Bertsekas 1982, "Constrained
Optimization and Lagrange Multiplier Methods", section 2.2).

The *penalty* is the augmented Lagrangian's term for each `c`. Its `Tables`, which are among the
inputs, hold `λ` as their `multiplier`, the quadratic term's `weight`, the `limit`, a `shift` that
is added to `c`, and the `least_multiplier`: 0, or minus infinity for an equality. Their axes are
(intervals, measures, values). A *measure* is one limited quantity, and its values are taken at the
ends of its *window*, the part of an interval in which the limit holds, and at its peaks between
them. An input *moves* if it is being differentiated. `optimum.limited` holds the optimum's own
multipliers and constraint values, and the size (`scale`) of each limit.

`moves` has a flag for each leaf of the inputs. `moving_leaves` picks out the leaves that `moves`
marks, and `with_moving_leaves` replaces them.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from malariajax.control.batch.job import Job, expand
from malariajax.control.derivatives import linear, unconstrained
from malariajax.control.derivatives.linear import Moves
from malariajax.control.derivatives.potential import Results
from malariajax.control.optimise.optimum import Optimum
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ConstraintValues, Tables

# The penalty parameter is in units of the objective's size over the square of a limit's. The
# greater it is, the more each outer iteration gains, but the worse the conjugate gradients within
# it are conditioned. Both values are empirical.
_PENALTY_PARAMETER = 1e4
_OUTER_ITERATIONS = 5


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """The tangent of a batch's `optimum` and of its multipliers, for `changes` of its `inputs`.

    In both, whatever does not move is a symbolic zero.
    """
    unchanged = linear.no_change(optimum)
    moves, input_tangents = linear.nonzero_tangents(changes)
    if not input_tangents:
        return unchanged

    scenarios = len(optimum.status)
    # The penalty differs between scenarios, so each gets its own row of every input.
    anchored = _with_anchored_penalty(expand(inputs, scenarios), optimum)
    # By the envelope theorem, the objective's tangent needs no change of the multipliers.
    objective = unconstrained.objective_tangent(job, moves, anchored, optimum, input_tangents)
    results, multiplier_changes = _method_of_multipliers(
        job, moves, anchored, optimum, input_tangents
    )

    # Put those tangents, each under its name, in place of the symbolic zeros.
    tangents = unconstrained.with_tangents(job.system, unchanged, objective, results)
    return tangents._replace(limits=unchanged.limited._replace(multipliers=multiplier_changes))


@jax.jit
@jax.vmap
def _with_anchored_penalty(inputs: Inputs, optimum: Optimum) -> Inputs:
    """`inputs` with a penalty that holds each binding constraint as an equality, and no others.

    Each binding constraint value is shifted to lie exactly on its limit. The penalty's gradient is
    then the multiplier, whatever the weight, so the optimum stays where it is.
    """
    tables = Tables.of(inputs.parameters)
    held = lax.stop_gradient(optimum)
    multipliers = held.limited.multipliers

    # Two comparisons, since `!= 0` would be true of NaN.
    has_multiplier = (multipliers > 0) | (multipliers < 0)
    # An equality binds even if its multiplier is 0. It applies to the first of a measure's
    # constraint values, which is that at the end of its window.
    is_equality = (tables.least_multiplier < 0) & (tables.limit < jnp.inf)
    is_first_value = jnp.arange(multipliers.shape[-1]) == 0
    is_active = has_multiplier | (is_equality & is_first_value[None, None])
    binds = is_active & (held.status == Status.CONVERGED.value)

    weight = _PENALTY_PARAMETER * held.objective_scale / held.limited.scale**2
    slack = lax.stop_gradient(tables.limit) - held.limited.constraint_values
    anchored = tables._replace(
        least_multiplier=jnp.full_like(tables.least_multiplier, -jnp.inf),
        # The multipliers keep their derivatives, which those of second order need.
        multiplier=jnp.where(binds, optimum.limited.multipliers, 0),
        weight=jnp.where(binds, weight, 0),
        shift=jnp.where(binds, slack, 0),
    )
    return anchored.into(inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _method_of_multipliers(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, input_tangents: list[Array]
) -> tuple[Results, ConstraintValues]:
    """The tangents of the results and of the multipliers that keep the binding limits binding."""
    zeros = jax.tree.map(jnp.zeros_like, inputs)
    changes: Inputs = linear.with_moving_leaves(moves, zeros, input_tangents)
    tables = Tables.of(inputs.parameters)
    limit_changes = Tables.of(changes.parameters).limit

    # The multipliers are among the inputs, and here they move too.
    input_moves: Inputs = jax.tree.structure(inputs).unflatten(moves)
    input_moves = input_moves.with_internal({"multiplier": True})
    moves = tuple(jax.tree.leaves(input_moves))

    def outer_iteration(
        multiplier_changes: ConstraintValues, _: None
    ) -> tuple[ConstraintValues, Results]:
        """The next `dλ`, and the results' tangents under the present one."""
        tangents = linear.moving_leaves(
            moves, changes.with_internal({"multiplier": multiplier_changes})
        )
        # How the optimum of the penalised objective responds, with `dλ` as one more input's change.
        results = unconstrained.result_tangents(job, moves, inputs, optimum, tangents)
        assert results.constraint_values is not None
        violation = jnp.where(tables.weight > 0, results.constraint_values - limit_changes, 0)
        return multiplier_changes + tables.weight * violation, results

    no_change_yet = jnp.zeros_like(tables.multiplier)
    multiplier_changes, by_iteration = lax.scan(
        outer_iteration, no_change_yet, length=_OUTER_ITERATIONS
    )
    last_results = jax.tree.map(lambda stacked: stacked[-1], by_iteration)
    return last_results, multiplier_changes
