"""Settings for the tests, and for the examples in the package's docstrings."""

import os
from pathlib import Path

import malariajax

# Workers and the commands that they start share compiled programs through this folder.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent / ".pytest_cache" / "jax")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "agg"
malariajax.configure()
