"""JAX's settings for the command line: float64 and the compilation cache."""

import os
import tempfile
import warnings
from pathlib import Path

import platformdirs


def start_jax(cache: bool) -> None:
    """Import JAX, switch on float64, and keep compiled programs between runs if `cache` is true."""
    import jax

    jax.config.update("jax_enable_x64", True)
    folder = cache_folder() if cache else None
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    if folder is not None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # A damaged entry or a full disk only means that JAX compiles again.
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")


def cache_folder() -> Path | None:
    """The folder for compiled programs, or `None` if it cannot be written."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        folder = Path(chosen) if chosen else platformdirs.user_cache_path("rbfx", appauthor=False)
        # Its entries are run as code, so it is private.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
