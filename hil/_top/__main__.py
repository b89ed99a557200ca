"""``python -m tankbench``, for machines where the ``tankbench`` script is not on the path."""

import sys

from tankbench.hil.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
