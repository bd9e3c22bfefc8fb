"""Mathematics: pure functions of arrays."""
