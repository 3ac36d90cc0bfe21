"""From the files and frames that users have to `BanditData`.

Bytes (`source`) become lines (`text`), a format's reader makes `Chunk`s of them, `events` checks
each chunk and computes its weights, and `tally` merges the chunks into a `Log`.
"""

from jaxel.readers.feedback import read_bandit_feedback
from jaxel.readers.log import Log
from jaxel.readers.read import read_log

__all__ = ["Log", "read_bandit_feedback", "read_log"]
