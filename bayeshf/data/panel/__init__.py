"""From a table to a checked panel: entities, periods, counts and exposures."""
