"""The search for maxima, NUTS, and the coordinates in which they move."""
