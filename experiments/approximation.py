"""Error against time for the grid, plain variational inference and corrected draws."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("approximation")
