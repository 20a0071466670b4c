"""A compiler from JAX to vector code for the CPU, through LLVM. It knows nothing of control.

The jaxpr of one *lane* goes in. Out comes a kernel that gives what `jax.vmap` of it would, running
four or eight lanes in each vector instruction and a group of lanes on each core. Equinox's
`unvmap_any` and `unvmap_max` reduce over a group. docs/back-ends.md describes the design.
"""
