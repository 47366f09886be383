"""An opt-in cache of compiled kernels on disk."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxregen._base.errors import ArgumentError


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that a later process with a like model starts sooner.

    This turns on JAX's persistent cache for the whole process. JAX runs the code that it finds
    there, so the folder must be one that only you can write to. It may be deleted at any time.

    Args:
        path: The folder. The default is `jaxregen` in `$XDG_CACHE_HOME`, or in `~/.cache`.

    Returns:
        The folder.
    """
    try:
        if path is None:
            path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxregen"
        folder = Path(path).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise ArgumentError(f"Cannot make the cache folder ({error}). Give another.") from error
    if not os.access(folder, os.W_OK):
        raise ArgumentError(f"The cache folder {folder} cannot be written to. Give another.")
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder
