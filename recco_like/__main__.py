"""`python -m recco_like` is the command `recco-like`."""

from recco_like.cli import main

raise SystemExit(main())
