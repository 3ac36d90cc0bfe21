"""The paper's section 5: a treatment rule for the BMI trial."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("bmi")
