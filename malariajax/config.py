"""Process-wide settings. Nothing changes until `configure` is called."""

import contextlib
import contextvars
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import platformdirs

from malariajax.errors import require_known

BACKENDS = ("native", "xla")
BACKEND_VARIABLE = "MALARIAJAX_BACKEND"


@dataclass
class _Settings:
    backend: str | None = None
    kernels: Path | None = None
    precision_acknowledged: bool = False


_SETTINGS = _Settings()
_BACKEND_HERE: contextvars.ContextVar[str | None] = contextvars.ContextVar("backend", default=None)


def configure(
    *,
    float64: bool = True,
    cache: bool | str | os.PathLike[str] = True,
    backend: Literal["native", "xla"] | None = None,
) -> None:
    """Set JAX and malariajax up for accuracy and speed. Call it before building a problem.

    Args:
        float64: Compute in double precision. With `False`, tolerances are those that float32
            can meet.
        cache: Keep compiled programs on disk, so that later processes compile nothing. `True`
            uses JAX's cache folder if one is set, and else the user's cache folder.
        backend: What runs a solve on the CPU: malariajax's own compiler, or XLA. The default is
            the environment variable `MALARIAJAX_BACKEND`, and without that `native`.
    """
    if backend is not None:
        require_known("back end", backend, BACKENDS)

    import jax

    jax.config.update("jax_enable_x64", float64)
    folder = _cache_folder(cache, jax.config.values["jax_compilation_cache_dir"])
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    is_local = folder and "://" not in folder
    _SETTINGS.kernels = Path(folder, "kernels").absolute() if folder and is_local else None
    _SETTINGS.backend, _SETTINGS.precision_acknowledged = backend, True
    if _SETTINGS.kernels:
        _remove_damaged_programs(_SETTINGS.kernels.parent)


def chosen_backend() -> str:
    """The back end to try on the CPU."""
    name = _BACKEND_HERE.get() or _SETTINGS.backend or os.environ.get(BACKEND_VARIABLE) or "native"
    require_known(f"back end in {BACKEND_VARIABLE}", name, BACKENDS)
    return name


@contextlib.contextmanager
def using_backend(name: str) -> Iterator[None]:
    """Choose the back end for this thread alone, for a while."""
    token = _BACKEND_HERE.set(name)
    try:
        yield
    finally:
        _BACKEND_HERE.reset(token)


def kernel_folder() -> Path | None:
    """Where native kernels are kept, if anywhere."""
    return _SETTINGS.kernels


def mention_float32() -> None:
    """Say once that the work is in float32, unless the user chose that."""
    import jax

    if not _SETTINGS.precision_acknowledged and not jax.config.values["jax_enable_x64"]:
        _SETTINGS.precision_acknowledged = True
        warnings.warn(
            "malariajax is computing in float32, so costs are good to about 1e-4. Call "
            "malariajax.configure() first for float64 and a compile cache.",
            stacklevel=3,
        )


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


def _remove_damaged_programs(folder: Path) -> None:
    """Delete any entry of JAX's cache that was cut short, since JAX would never write it again.

    Only those changed since the last look are read.
    """
    from jax._src import compilation_cache  # JAX has no public way to read an entry.

    unpack, stamp = getattr(compilation_cache, "decompress_executable", None), folder / ".checked"
    if unpack is None:
        return
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime_ns if stamp.exists() else 0
        stamp.touch()
        for entry in folder.glob("*-cache"):
            with contextlib.suppress(OSError):
                if entry.stat().st_ctime_ns >= since and not _unpacks(unpack, entry.read_bytes()):
                    entry.unlink()


def _unpacks(unpack: Callable[[bytes], bytes], content: bytes) -> bool:
    try:
        return bool(unpack(content))
    except Exception:  # Each of JAX's three possible compressors has an error of its own.
        return False
