"""From files to observations: bytes, then cells, then numbers and times, then series."""
