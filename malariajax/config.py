"""Process-wide JAX settings. Nothing changes until `configure` is called."""

import os
import warnings
from pathlib import Path

import platformdirs

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop into one function if its body touches fewer bytes than this, and otherwise
# dispatches its operations one by one. The first suits one scenario. Wide chunks should stay above
# the threshold, because XLA does not vectorise `control.lanes.kernel` inside such a function.
_WHOLE_LOOPS, _WHOLE_LOOP_BYTES = "xla_cpu_small_while_loop_byte_threshold", 32768


def configure(*, float64: bool = True, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set JAX up for accuracy and speed. Call it before JAX's first computation.

    Args:
        float64: Compute in double precision. With `False`, tolerances are those that float32
            can meet.
        cache: Keep compiled programs on disk, so that later processes compile nothing. `True`
            uses JAX's cache folder if one is set, and else the user's cache folder.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = _with_fast_loops(flags)

    import jax

    if os.environ["XLA_FLAGS"] != flags and _backend_has_started():
        warnings.warn(
            "malariajax.configure() came after JAX's first computation, too late for its fast "
            "CPU loops. Results are the same but slower; call it first.",
            stacklevel=2,
        )
    jax.config.update("jax_enable_x64", float64)
    if folder := _cache_folder(cache, jax.config.values["jax_compilation_cache_dir"]):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _Precision.acknowledged = True


def mention_float32() -> None:
    """Say once that the work is in float32, unless the user chose that."""
    import jax

    if not _Precision.acknowledged and not jax.config.values["jax_enable_x64"]:
        _Precision.acknowledged = True
        warnings.warn(
            "malariajax is computing in float32, so costs are good to about 1e-4. Call "
            "malariajax.configure() first for float64 and faster loops.",
            stacklevel=3,
        )


class _Precision:
    acknowledged = False


def _with_fast_loops(flags: str) -> str:
    """Add our option to `XLA_FLAGS`. Where the user has set it, theirs stands."""
    # Without a leading "--", XLA reads the variable as the name of a file of flags.
    if _WHOLE_LOOPS in flags or (flags.strip() and not flags.lstrip().startswith("--")):
        return flags
    option = f"{_WHOLE_LOOPS}={_WHOLE_LOOP_BYTES}"
    before, found, after = flags.rpartition(_EXTRA_OPTIONS)
    if not found:
        return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
    quote = after[:1] if after[:1] in "'\"" else ""
    return f"{before}{found}{quote}{option},{after[len(quote) :]}"


def _cache_folder(cache: bool | str | os.PathLike[str], current: str | None) -> str | None:
    if cache is False:
        return None
    if cache is not True:
        return os.fspath(cache)
    folder = Path(platformdirs.user_cache_dir("malariajax"))
    if current:
        return current
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:  # A read-only home costs compile time and nothing else.
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _backend_has_started() -> bool:
    from jax._src import xla_bridge  # JAX has no public way to ask without starting it.

    return getattr(xla_bridge, "backends_are_initialized", lambda: False)()
