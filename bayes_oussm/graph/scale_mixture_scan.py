"""The definition of the closer likelihood of Student t cells, as a scan. See `kalman.scale_mixture`."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.graph.families import Cell, normal, scale_mixture
from bayes_oussm.kalman.scale_mixture import BANDS, SIZE, WIDEST, bands


def scale_mixture_terms(updates: Sequence[TensorVariable]) -> TensorVariable:
    """Each cell's term, from the arrays of a `general_scan.Update`."""

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        C, Q, z, y, offset, noise_var, df, _, _, code, weights, a, P = arguments
        a, P, seen = a @ C.T, C @ P @ C.T + Q, code >= 0
        k = (P + P.mT) @ z / 2
        mean, var = offset + a @ z, pt.maximum(k @ z, 0.0)
        cell = Cell(y, mean, var, pt.where(seen, noise_var, 1.0), pt.where(seen, df, 1.0), None, None)
        nodes, log_weights, _ = scale_mixture(cell._replace(mean=weights @ mean, var=weights @ var))
        widening = pt.exp(-nodes)
        value, grad, hess = normal(
            cell._replace(mean=mean[:, None]), y, var[:, None] + cell.noise_var * widening
        )
        term = pt.logsumexp(joint := pt.log(weights)[:, None] + log_weights + value)

        # The axes are the oldest band, the older one and the cell's own. Components merge along the first.
        parts = pt.stack(bands(pt.minimum(widening, WIDEST)), axis=1)
        z0, z1, z2 = (
            ((pt.exp(joint - term) * factor) @ parts).reshape((BANDS, BANDS, BANDS, 1))
            for factor in (1.0, grad, grad**2 + hess)
        )
        old, k, size = a.reshape((BANDS, BANDS, 1, -1)), k.reshape((BANDS, BANDS, 1, -1)), z.shape[0]
        mass = z0.sum(axis=0) + 1e-300
        centre = (z0 * old + z1 * k).sum(axis=0) / mass
        jump = old - centre
        spread = z0[..., None] * P.reshape((BANDS, BANDS, 1, size, size))
        spread += jump[..., None] * (z0 * jump + z1 * k)[..., None, :]
        spread += k[..., None] * (z1 * jump + z2 * k)[..., None, :]
        pairs = zip((mass, centre, spread.sum(axis=0) / mass[..., None]), (weights, a, P), strict=True)
        return *(
            pt.where(seen, new.reshape(was.shape, ndim=was.ndim), was) for new, was in pairs
        ), seen * term

    size = updates[2].shape[1]
    starts = [
        pt.constant(np.full(SIZE, 1 / SIZE)),
        pt.zeros((SIZE, size)),
        pt.zeros((SIZE, size, size)),
    ]
    return pytensor.scan(one, list(updates), [*starts, None], return_updates=False)[-1]
