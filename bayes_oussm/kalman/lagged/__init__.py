"""A filter for series with processes of their own, whose cost is linear in their number.

Given the path of the shared states, the series are independent, and each forgets that path geometrically. So
the belief is a normal in w, a summary of that path, and for each series a normal in its own state whose mean
is linear in w. A cell's update keeps that form exactly.

w has L + 1 slots. The first are a ring, with the shared states of the last few observed rows. The others are
exponential averages of all earlier rows, which serve the series that forget slowly far better than as many
further lags would. A step in time blends the ring's oldest slot into the averages, and then drops it: it is
regressed on the rest, and what remains is added to each series' own variance. That is the one approximation
beyond those of `assumed_density`.

w has the size D, and there are p series. As the last axis of an array, they are padded to W and to P.
"""
