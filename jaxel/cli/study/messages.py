"""Other libraries' errors, in words for the command line."""

import difflib
import re

from hydra.errors import InstantiationException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from jaxel.cli.study.catalogue import STUDIES
from jaxel.errors import JaxelError


def explain(error: BaseException) -> str:
    """Hydra's, OmegaConf's or submitit's complaint, as one line. A known one also gets its fix."""
    text, cause = str(error), error.__cause__
    if isinstance(error, InstantiationException) and isinstance(cause, JaxelError):
        return f"{text.rpartition('full_key: ')[2]}: {cause}"
    if absent := re.match("Error locating target ('.+?')", text):
        reason = str(cause and (cause.__cause__ or cause)).partition("\n")[0]
        return (
            f"Could not import {absent[1]}: {reason}. Check the name, and start from the folder "
            "that holds the module."
        )
    if isinstance(error, MissingConfigException) and "hydra/launcher/submitit" in text:
        return "This launcher needs submitit. Install jaxel with its 'cluster' extra."
    if unknown := re.match("Cannot find primary config '(.+?)'", text):
        return (
            f"There is no study {unknown[1]!r}, and no {unknown[1]}.yaml here or in conf/. Give "
            f"one of {', '.join(STUDIES)}, or start your own with `jaxel study new NAME`."
        )
    if text.startswith("hydra.mode changed"):
        return "Beside another flag, this launcher needs --multirun. Add it to the command."
    if text.startswith("Primary config module"):
        return "--config-path needs a full path. `jaxel study FILE.yaml` runs any config file."
    if misspelt := re.match(r"Could not override '(.+)'.\nTo append to your config", text):
        keys = [key for schema, _ in STUDIES.values() for key in schema.__dataclass_fields__]
        near = set(difflib.get_close_matches(misspelt[1], keys, n=1)) - {misspelt[1]}
        return (
            f"There is no key {misspelt[1]!r}. "
            + "".join(f"Did you mean {key!r}? " for key in near)
            + "--help lists the keys; a new key for a class of your own starts with +."
        )
    if isinstance(cause, OmegaConfBaseException):
        text = f"{text}: {cause}"
    # Cut the message at any of these phrases, after which comes a list of folders or a job's log.
    text = re.split("Config search path:|Error stream produced|No error stream produced", text)[0]
    return " ".join(text.split()).rstrip(".") + "."
