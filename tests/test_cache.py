import os
import subprocess
import sys

PROGRAM = """
from jaxel._cache import enable_compilation_cache
enable_compilation_cache()
import jax, numpy as np
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
first = jax.jit(lambda x: x * 2 + 1)(np.float32(3))
second = jax.jit(lambda x: x * x)(np.float32(3))
print(float(first), float(second), sum(hits))
"""


def cache_hits(**settings):
    """Run the program, which must be right and silent."""
    environment = {key: value for key, value in os.environ.items() if "_CACHE_" not in key}
    environment |= {key: str(value) for key, value in settings.items()}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    *results, hits = run.stdout.split()
    assert results == ["7.0", "9.0"]
    return int(hits)


def test_programs_are_kept_and_damaged_ones_are_passed_over(tmp_path):
    assert cache_hits(XDG_CACHE_HOME=tmp_path) == 0
    # JAX's own setting wins over the user's cache folder.
    elsewhere = tmp_path / "elsewhere"
    assert cache_hits(XDG_CACHE_HOME=elsewhere, JAX_COMPILATION_CACHE_DIR=tmp_path / "jaxel") == 2
    assert not elsewhere.exists()
    truncated, scrambled = (tmp_path / "jaxel").glob("*-cache")
    truncated.write_bytes(truncated.read_bytes()[:100])
    content = bytearray(scrambled.read_bytes())
    content[len(content) // 2] ^= 0xFF
    scrambled.write_bytes(content)
    assert cache_hits(XDG_CACHE_HOME=tmp_path) == 0


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path):
    blocked = tmp_path / "a file"
    blocked.touch()
    assert cache_hits(XDG_CACHE_HOME=blocked) == 0
    assert cache_hits(JAX_COMPILATION_CACHE_DIR=blocked / "cache") == 0
