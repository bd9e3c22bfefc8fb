"""`python -m bayeshf` is the `bayeshf` command."""

from bayeshf.app.cli import main

main()
