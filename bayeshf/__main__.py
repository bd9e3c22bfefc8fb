"""`python -m bayeshf` is the `bayeshf` command."""

from bayeshf.cli.main import main

main()
