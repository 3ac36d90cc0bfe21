"""The BMI trial of the paper's section 5: fetch its file, and read it.

The data is `bmiData` of the CRAN package iqLearn 1.5 (Linn, Laber and Stefanski; GPL-2).
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxel._checks import Floats, as_floats, require_finite
from jaxel._extras import import_extra
from jaxel.errors import InputError, JaxelError, warn
from jaxel.storage import PathLike

URL = (
    "https://raw.githubusercontent.com/cran/iqLearn/"
    "2c704f0007b5ea677ad814e8cca658f6bc75b898/data/bmiData.RData"
)
SHA256 = "097172658a15931479eff0928538c23cb013233b68aad8712f67a3c59740dadb"
TREATMENTS = ("CD", "MR")
COVARIATES = ("gender", "race", "parent_BMI", "baseline_BMI")
_LARGEST_BYTES = 1_000_000
_ELSEWHERE = (
    "The file is data/bmiData.RData in the CRAN package iqLearn 1.5, and is also at "
    f"{URL}. Fetch it on any machine and give data=FILE."
)


class BmiTrial(NamedTuple):
    """The trial's first stage, one row a patient."""

    covariates: Floats  # (patients, 4), with the columns named in COVARIATES
    treatment: NDArray[np.int_]  # an index of TREATMENTS
    reduction: Floats  # BMI at baseline less BMI at month 4


def fetch_bmi(url: str = URL, cache: PathLike | None = None, sha256: str = SHA256) -> Path:
    """The path of a checked copy of the file, which is downloaded unless `cache` holds one."""
    pooch = import_extra("pooch", "bmi", "Fetching the BMI data")
    folder = pooch.os_cache("jaxel-data") if cache is None else Path(cache).expanduser()
    try:
        return Path(pooch.retrieve(url, sha256, "bmiData.RData", folder))
    except (OSError, ValueError) as error:
        raise JaxelError(f"Could not download {url}: {error}. {_ELSEWHERE}") from error


def read_bmi(path: PathLike) -> BmiTrial:
    """The trial in an RData file."""
    rdata = import_extra("rdata", "bmi", "Reading the BMI data")
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            digest = hashlib.sha256(file.read(_LARGEST_BYTES)).hexdigest()
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. {_ELSEWHERE}") from error
    try:
        # Old RData files do not name their text encoding, so give a default.
        table = rdata.read_rda(path, default_encoding="ascii")["bmiData"]
        columns = as_floats(table[[*COVARIATES, "month4_BMI"]], "bmiData")
        treatment = np.array([TREATMENTS.index(name) for name in table["A1"]])
    except Exception as error:  # rdata raises many kinds of error on a file of another format
        raise InputError(
            f"{path} does not hold the table bmiData ({type(error).__name__}: {error}). "
            + _ELSEWHERE
        ) from error
    require_finite(columns, f"{path}")
    if digest != SHA256:
        warn(f"{path} is not the paper's file (its SHA-256 differs), so results may differ too.")
    return BmiTrial(columns[:, :-1], treatment, columns[:, -2] - columns[:, -1])
