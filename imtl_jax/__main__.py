"""`python -m imtl_jax` is the `imtl` command."""

import sys

from imtl_jax.cli.main import main

sys.exit(main())
