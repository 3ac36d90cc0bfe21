"""`python -m jaxel` is the `jaxel` command."""

import sys

from jaxel.cli import main

if __name__ == "__main__":
    sys.exit(main())
