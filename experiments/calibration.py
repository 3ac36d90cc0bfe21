"""HPD and Wilks intervals beside the classical ones, over environments and sample sizes."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("calibration")
