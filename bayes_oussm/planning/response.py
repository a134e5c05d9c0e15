"""What the response to a planned event adds to the Fisher information.

The mean μ + Z r(t) adds Σ eᵀ F⁻¹ e, where e is the filter's one-step error in following its derivatives.
Its parameters are those of `information`, then the event's pushes, then μ, which is no longer orthogonal to
the rest. A push is a pulse's jump in the state, or the level that a course or a lasting shift leads to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.planning.exponentials import exponentials
from bayes_oussm.planning.information import Processes, batches, filtered


class Event(NamedTuple):
    """A planned event, with times counted from the first sample. A pulse ends as it starts."""

    start: float
    end: float
    pushes: np.ndarray  # (d, 1 or 2, m): under each process, its own and that of any lasting shift

    def at(self, which: slice | np.ndarray) -> Event:
        return self._replace(pushes=self.pushes[which])

    def reach(self, theta: np.ndarray) -> np.ndarray:
        """The state, (d, m), as the event ends."""
        if self.end == self.start:
            return self.pushes[:, 0]
        return -np.matvec(exponentials(theta, np.array([self.end - self.start]))[0][:, 0], self.pushes[:, 0])


def mean_gradients(processes: Processes, event: Event, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response of the series at g `times`, (d, g, p), and the mean's derivatives, (d, g, p, k)."""
    (d, p, m), g, z = processes.loadings.shape, len(times), processes.loadings[:, None]
    begun, d_begun = exponentials(processes.theta, np.maximum(times - event.start, 0.0))
    ended, d_ended = exponentials(processes.theta, np.maximum(times - event.end, 0.0))
    own = ended - begun, d_ended - d_begun
    if event.end == event.start:  # A sample at the very time of a pulse comes before it.
        own = begun + (times > event.start)[:, None, None] * np.eye(m), d_begun
    kernels, d_kernels = zip(*[own, (-ended, -d_ended)][: event.pushes.shape[1]], strict=True)
    state = np.einsum("qdgab,dqb->dga", kernels, event.pushes)
    gradients = [
        z @ np.einsum("qdgakb,dqb->dgak", d_kernels, event.pushes),
        np.einsum("ij,dga->dgija", np.eye(p), state).reshape(d, g, p, p * m),
        np.zeros((d, g, p, p)),
        *(z @ kernel for kernel in kernels),
        np.broadcast_to(np.eye(p), (d, g, p, p)),
    ]
    return np.matvec(z, state), np.concatenate(gradients, axis=-1)


def mean_information(processes: Processes, event: Event, times: np.ndarray) -> np.ndarray:
    """For s sorted schedules of n times, `times` (s, n), an array (d, s, parameters, parameters)."""
    (d, p, m), (s, n) = processes.loadings.shape, times.shape
    k = m * m + p * m + 2 * p + event.pushes[0].size
    out = np.zeros((d, s, k, k))
    for down, across in batches(processes, times, 8 * n * (2 * p * k + 8 * m**4)):
        some, schedules = processes.at(down), times[across]
        gradients = mean_gradients(some, event.at(down), schedules.ravel())[1].reshape(
            -1, *schedules.shape, p, k
        )
        index, changes, _, updates = filtered(some, schedules)
        z, followed = some.loadings[:, None], np.zeros((*gradients.shape[:2], m, k))
        for t, (gap, update) in enumerate(zip(index, updates, strict=True)):
            error = gradients[:, :, t] - z @ followed
            out[down, across] += error.mT @ update.precision @ error
            followed = (np.eye(m) + changes[:, gap]) @ (followed + update.gain @ error)
    return out


def size_gradients(processes: Processes, event: Event) -> np.ndarray:
    """The gradient, (d, k), of the log of the event's size: the length of its response as it ends."""
    moment = event.end if event.end > event.start else np.nextafter(event.start, np.inf)
    response, gradients = (x[:, 0] for x in mean_gradients(processes, event, np.array([moment])))
    gradient = np.vecmat(response, gradients) / np.maximum((response**2).sum(axis=1, keepdims=True), 1e-100)
    gradient[:, -response.shape[1] :] = 0.0
    return gradient
