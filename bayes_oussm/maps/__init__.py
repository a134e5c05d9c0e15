"""A small fit of each of many series, gathered on the grid that they came from."""
