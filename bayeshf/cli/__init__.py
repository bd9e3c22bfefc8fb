"""The `bayeshf` command."""
