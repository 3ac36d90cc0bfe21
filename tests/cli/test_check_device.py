import os
import subprocess
import sys

import pytest

from jaxel.cli import main

# A second CPU device stands in for a GPU of 32 MB, and so gets a GPU's batches.
PROGRAM = """
import sys
absent = "arviz_stats charset_normalizer filelock hydra jaxopt jinja2 joblib matplotlib narwhals "
absent += "optax platformdirs pyarrow sklearn threadpoolctl tqdm xopen"
sys.modules.update(dict.fromkeys(absent.split()))
import jax
import jaxel.cli.outputs
from jaxel.backends import device
from jaxel.cli.device import Work, check_device, standard_work

other = jax.devices()[1]
device.memory = lambda: 2**25 if device.current() == other else None
works = standard_work(logs=16)
check_device(other, [works[int(index)] for index in sys.argv[1:]])
check_device(other, [Work("layout", lambda: 1.0 * device.is_accelerator(), 0.5)])
"""


@pytest.mark.parametrize(
    "works",
    [
        pytest.param(["0"], id="points"),
        pytest.param(["1", "2"], id="studies", marks=pytest.mark.long),
    ],
)
def test_a_gpus_layout_gives_the_cpus_answers_and_a_gap_is_an_error(works):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *works], env=environment, capture_output=True, text=True
    )
    assert done.stdout.count("Every answer agrees") == 1, done.stderr
    assert "differ from the CPU's in: layout" in done.stderr


def test_without_a_gpu_nothing_is_called_checked(monkeypatch, capsys):
    import jax

    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda **_: cpus)
    assert main(["check-device"]) == 2
    assert "sees no GPU" in capsys.readouterr().err
