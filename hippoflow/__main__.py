"""`python -m hippoflow` is the `hippoflow` command."""

from hippoflow.cli.main import main

raise SystemExit(main())
