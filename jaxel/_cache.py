"""JAX's persistent compilation cache, for the command line, scripts and worker processes."""

import os
import sys
import warnings

CACHE_WARNING = "persistent compilation cache"


def enable_compilation_cache() -> None:
    """Keep compiled programs between runs. Call it before anything is compiled.

    The folder is JAX's own setting (`JAX_COMPILATION_CACHE_DIR`) if there is one, else `jaxel` in
    the user's cache folder. The cache only saves time: one that cannot be used is passed over.
    """
    jax = sys.modules.get("jax")
    folder = jax.config.values["jax_compilation_cache_dir"] if jax else None
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder:
        from platformdirs import user_cache_path

        try:
            default = user_cache_path("jaxel", appauthor=False)
            # Only the owner may use the folder, because JAX runs the cached programs as code.
            default.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        folder = str(default)
    # JAX reads these environment variables when it is imported. Setting them avoids importing JAX
    # here, since a small analysis runs on NumPy alone.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if jax:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    warnings.filterwarnings("ignore", f".*{CACHE_WARNING}")
