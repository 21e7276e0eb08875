"""``python -m bayes_stlcm`` is the stlcm command."""

import sys

from bayes_stlcm.cli import main

sys.exit(main())
