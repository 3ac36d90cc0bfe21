"""Policies learned on the lower bound and on IPS, beside the logging policy."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("learning")
