"""Run one benchmark in this process, and give its table with the hardware and versions."""

import inspect
import os
import platform
from contextlib import nullcontext
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

# Each part's module, and whether it is held to one core.
PARTS = {
    "first_answers": ("new_processes", False),
    "large_work": ("new_processes", False),
    "exact": ("speed", True),
    "joint_grid": ("speed", True),
    "real_log": ("speed", True),
    "long_logs": ("speed", True),
    "vmapped": ("speed", True),
    "trial_table": ("tables", True),
    "reading": ("tables", True),
    "false_alarms": ("right_tables", False),
    "many_policies": ("speed", True),
    "study_priors": ("studies", True),
    "studies": ("new_processes", False),
    "jax_method": ("studies", True),
    "loop_trips": ("trips", False),
    "regressions": ("recipes", True),
    "recipes": ("recipes", False),
    "interpolation": ("accuracy", False),
    "pure_posteriors": ("accuracy", False),
    "anytime_misses": ("guarantees", False),
    "anytime_width": ("guarantees", False),
    "lower_bound_shortfall": ("guarantees", False),
}


def run_part(part: str, *arguments: Any) -> str:
    module, one_core = PARTS[part]
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # before any thread pool starts
    from jaxel._cache import enable_compilation_cache
    from jaxel.backends.choice import use_backend

    enable_compilation_cache()
    function = getattr(import_module(f"benchmarks.{module}"), part)
    # The timings in this process are of compiled programs, whatever the work before them.
    with use_backend("jax") if one_core else nullcontext():
        rows = list(function(*arguments))
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(_cell, row.values()) for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"{inspect.getdoc(function)}\n\n{table}\n\n{_machine(one_core)}\n"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _machine(one_core: bool) -> str:
    import jax

    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.machine()
    cores = 1 if one_core and hasattr(os, "sched_setaffinity") else os.cpu_count()
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "cvxpy", "clarabel")
    )
    device = jax.devices()[0].device_kind
    python = platform.python_version()
    return f"*{processor}, {cores} core(s), device {device}; Python {python}, {packages}.*"
