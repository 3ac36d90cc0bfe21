"""Optional packages, imported on first use."""

from importlib import import_module
from types import ModuleType

from jaxel.errors import JaxelError


class MissingExtraError(JaxelError, ImportError):
    """An optional package is not installed. The message names the extra that brings it."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose` ("Reading Parquet") needs jaxel's `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f"Install jaxel with its '{extra}' extra: pip install 'jaxel[{extra}]'"
        ) from error
