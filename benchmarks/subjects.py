"""How a point fit with its intervals grows with the subjects, and how long Ctrl-C would wait. Needs POSIX.

Two series have two means for each subject, and so reach the limit on parameters just short of 3000 subjects.
"""

import logging
import signal
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_oussm as bo

ROWS = 20  # of each subject
CASES = {
    ("gaussian", 1): (400, 1000, 2000, 4000),
    ("gaussian", 2): (400, 1000, 2000, 2990),
    ("poisson", 1): (400, 1000, 2000, 4000),
}


def cohort(family: str, series: int, subjects: int) -> bo.OUSSM:
    rng = np.random.default_rng(0)
    state = lfilter([0.6], [1, -0.8], rng.normal(size=(subjects, 20 + ROWS)))[:, -ROWS:].ravel()
    values = np.outer(state, [0.9, 0.6][:series]) + 0.5 * rng.normal(size=(len(state), series))
    frame = pd.DataFrame(rng.poisson(30 * np.exp(values)) if family == "poisson" else values)
    frame = frame.set_axis(np.tile(np.arange(float(ROWS)), subjects)).add_prefix("y")
    who = np.repeat(np.arange(subjects), ROWS).astype(str)
    # Left open, sweeps would be taken at some sizes and not at others.
    return bo.OUSSM(frame.assign(who=who), 1, family=family, subject="who", sweeps=False)


def measure(model: bo.OUSSM) -> dict[str, float]:
    """In seconds of CPU. A timer's signal is handled exactly when Ctrl-C would be."""
    heard = [time.process_time()]
    signal.signal(signal.SIGPROF, lambda *_: heard.append(time.process_time()))
    signal.setitimer(signal.ITIMER_PROF, 0.05, 0.05)
    fit = model.fit_mle(starts=4, cores=1)
    fit.summary(), fit.stability()
    signal.setitimer(signal.ITIMER_PROF, 0)
    heard.append(time.process_time())
    if not fit.standard_errors:
        raise RuntimeError("This fit has no intervals to time.")
    return {"seconds": heard[-1] - heard[0], "longest_wait": float(np.diff(heard).max())}


def run() -> pd.DataFrame:
    """`ratio` is the time for each subject against that of the fewest: at most 1 if the cost is linear."""
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    rows = {}
    for case, sizes in CASES.items():
        measure(cohort(*case, sizes[0]))  # Compiles, and imports.
        for subjects in sizes:
            rows[*case, subjects] = row = measure(cohort(*case, subjects))
            row["ratio"] = row["seconds"] / subjects / (rows[*case, sizes[0]]["seconds"] / sizes[0])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["family", "series", "subjects"])
