"""JAX's persistent compilation cache, for the command line, scripts and worker processes."""

import functools
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any


def enable_compilation_cache() -> None:
    """Keep compiled programs between runs. Call it before anything is compiled.

    The folder is JAX's own setting (`JAX_COMPILATION_CACHE_DIR`) if there is one, else `jaxel` in
    the user's cache folder. The cache only saves time: one that cannot be used is passed over.
    """
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:
        try:
            default = _user_cache_folder() / "jaxel"
            default.mkdir(mode=0o700, parents=True, exist_ok=True)  # its entries are run as code
        except (OSError, RuntimeError):
            return
        folder = str(default)
        jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    _discard_unreadable_entries()


def _user_cache_folder() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@functools.cache
def _discard_unreadable_entries() -> None:
    """Delete an entry that fails to load, so that JAX stores it afresh.

    JAX never overwrites an entry, so one cut short by a killed process would cost a compilation on
    every later run. It has no public hook for this; without the private one, only repair is lost.
    """
    import jax

    module: Any = sys.modules.get("jax._src.compilation_cache")
    load = getattr(module, "get_executable_and_time", None)
    if load is None:
        return

    def load_or_discard(key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return load(key, *args, **kwargs)
        except Exception:
            with suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
            return None, None

    module.get_executable_and_time = load_or_discard
