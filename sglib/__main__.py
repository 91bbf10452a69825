"""`python -m sglib` is the `sglib` command."""

from .cli import main

raise SystemExit(main())
