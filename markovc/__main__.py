"""`python -m markovc`."""

import sys

from markovc.cli import main

sys.exit(main())
