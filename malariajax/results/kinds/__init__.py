"""One file for each kind of result, named as its attribute `kind` is. Free of JAX."""
