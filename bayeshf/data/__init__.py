"""Data: from a file to a table to a checked panel. All validation happens here."""
