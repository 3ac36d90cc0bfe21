"""Intervals under Thompson sampling and decaying ε-greedy, with one look and with many."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("adaptive")
