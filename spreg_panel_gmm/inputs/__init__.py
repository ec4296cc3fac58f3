"""From the user's objects to validated, aligned data."""
