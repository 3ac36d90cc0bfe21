"""From the files and frames that users have to `BanditData`.

Bytes become text (`source`), and a format's reader makes `Chunk`s of columns. `events` screens each
chunk and computes its weights, `tally` gathers the chunks, `checks` holds the user's claims against
the whole, and `build` makes the `Log`.
"""

from jaxel.readers.feedback import read_bandit_feedback
from jaxel.readers.log import Log
from jaxel.readers.read import read_log

__all__ = ["Log", "read_bandit_feedback", "read_log"]
