"""Read users' files and data frames into `BanditData`.

`source` turns bytes into text, and each format's reader cuts that into `Chunk`s: batches of events,
held as columns. `events` marks each chunk's bad rows and computes its weights, `tally` gathers the
chunks, `checks` tests the user's options against the whole log, and `build` makes the `Log`.
"""

from jaxel.readers.feedback import read_bandit_feedback
from jaxel.readers.log import Log
from jaxel.readers.read import read_log

__all__ = ["Log", "read_bandit_feedback", "read_log"]
