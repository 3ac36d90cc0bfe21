"""XLA flags under which the tests' own programs compile faster.

The package's kernels keep their own settings. `XLA_FLAGS=` gives the rest those that users have.
"""

from importlib.metadata import version

FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later versions stop at a flag that they have dropped
    FLAGS += " --xla_cpu_use_fusion_emitters=false"

if __name__ == "__main__":
    print(FLAGS)
