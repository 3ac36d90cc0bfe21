"""JAX's persistent compilation cache, for the command line, scripts and worker processes."""

import functools
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

CACHE_WARNING = "persistent compilation cache"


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
    _discard_unreadable_entries(folder)


def _user_cache_folder() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@functools.cache
def _discard_unreadable_entries(folder: str) -> None:
    """JAX never overwrites an entry, so one cut short by a kill would cost time on every later run.

    It warns when an entry fails to load, and names the program. Deleting that program's entries
    there and then lets JAX store it afresh.
    """
    show = warnings.showwarning

    def discard_or_show(message: Any, *details: Any, **more: Any) -> None:
        if CACHE_WARNING not in str(message):
            show(message, *details, **more)
        elif named := re.match(r"Error reading .*? entry for '(\w+)'", str(message)):
            with suppress(OSError):
                for entry in Path(folder).glob(f"{named[1]}-*-cache"):
                    entry.unlink()

    warnings.filterwarnings("always", f".*{CACHE_WARNING}")
    warnings.showwarning = discard_or_show
