"""Open what `.save(path)` wrote."""

from typing import Any

from jaxel import migrations, posteriors, storage
from jaxel.errors import InputError
from jaxel.evaluation.result import KIND, Evaluation


def load(path: storage.PathLike) -> Any:
    """The evaluation or the posterior that `.save(path)` wrote. Loading runs no code from the file.

    Files of every earlier format version open; one of a later version is refused.
    """
    kind, meta, arrays = storage.read(path)
    try:
        if kind == KIND:
            return Evaluation._restored(migrations.saved_evaluation(meta), arrays)
        return posteriors.restore(kind, *migrations.saved_posterior(kind, meta, arrays))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path} does not hold a whole {kind} ({error!r}). Compute it afresh and save it again."
        ) from error
