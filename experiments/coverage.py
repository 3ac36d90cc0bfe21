"""The paper's Figure 1: the coverage and width of HPD and Wilks intervals."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("coverage")
