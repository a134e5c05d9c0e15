"""A sediment core in ages, and the same record on a clock that runs forwards."""

import numpy as np
import pandas as pd

OLDEST = 20.0
EVENT = pd.DataFrame({"name": ["ash"], "start": [17.05], "end": [16.05]})


def core():
    """From 20 to 10.1 ka BP. Pollen follows the sun, falls under `EVENT`, and shifts with the sand."""
    rng = np.random.default_rng(0)
    ages = np.arange(200, 100, -1) / 10
    sun, sand, state = np.repeat(rng.normal(size=20), 5), rng.normal(size=100), np.zeros(100)
    push = 0.3 * sun - 1.0 * ((ages < 17.05) & (ages > 16.05))
    for k in range(1, 100):
        state[k] = 0.7 * state[k - 1] + push[k - 1] + 0.3 * rng.normal()
    columns = {"pollen": state + 0.3 * sand + 0.2 * rng.normal(size=100), "sun": sun, "sand": sand}
    return pd.DataFrame(columns, pd.Index(ages, name="age (ka BP)"))


def forwards(frame, events, scale=1):
    """Both in the time since the oldest sample, in kyr times `scale`."""
    ends = {name: scale * (OLDEST - events[name]) for name in ("start", "end")}
    return frame.set_axis(pd.Index(scale * (OLDEST - frame.index), name="t")), events.assign(**ends)
