"""`python -m cmbmaster` is the `cmbmaster` command."""

import sys

from cmbmaster.cli import main

if __name__ == "__main__":
    sys.exit(main())
