"""The compiled kernels as PyTensor's ops."""

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import Tensor
from bayes_oussm.graph.compiled import CompiledOp
from bayes_oussm.kalman.compiling import Entry
from bayes_oussm.kalman.discretisation import discretiser, discretiser_adjoint
from bayes_oussm.kalman.dispatch import link_families
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.general_kernel import gradient_entry
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.lagged import kernel as lagged_kernel
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.passages import composer, composer_adjoint, integrator, integrator_adjoint
from bayes_oussm.kalman.paths import recursion
from bayes_oussm.kalman.response import responder, responder_adjoint

NO_HESSIAN = 'The kernel has no second derivatives: use engine="scan".'


class _ValueAndGradient(CompiledOp):
    """Its outputs are a value, and the gradients in its first inputs."""

    def gradients(self, inputs: list[Tensor], outputs: list[Tensor]) -> list[TensorVariable]:
        return outputs[1:]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            known, why = [], NO_HESSIAN
        else:
            known = [cotangents[0] * gradient for gradient in self.gradients(inputs, outputs)]
            why = "The trials and an outlier's density must not depend on a free variable."
        known += [grad_not_implemented(self, k, x, why) for k, x in list(enumerate(inputs))[len(known) :]]
        return [
            own if x.dtype == "float64" else disconnected_type() for own, x in zip(known, inputs, strict=True)
        ]


class KernelLogLikelihood(_ValueAndGradient):
    """The Gaussian kernel."""

    takes, gives, extra_arguments = "mm mm pm p np g N", "- mm mm pm p np g", (True,)

    def entry(self) -> Entry:
        return kernel(self.factors)


class GeneralLogLikelihood(_ValueAndGradient):
    """The general filter, from the arrays of a `System` and of `Cells`. All its states count as `factors`."""

    __props__ = ("factors", "method", "families")
    takes, gives = "gmm gmm pm np np p k np np n P NP N", "- gmm gmm pm np np p k"

    def __init__(self, factors: int, method: Method, families: tuple[int, ...]) -> None:
        self.factors, self.method, self.families = factors, method, families

    def entry(self) -> Entry:
        link_families(() if self.method is Method.KALMAN else self.families)
        return gradient_entry(self.factors, self.method)

    def gradients(self, inputs: list[Tensor], outputs: list[Tensor]) -> list[TensorVariable]:
        """In the values too, where they are not counts: there only their distance from the offset matters."""
        direction = pt.constant([family.counts - 1.0 for family in FAMILIES.values()])
        return [*outputs[1:], direction[inputs[-3]] * outputs[4]]


class LaggedLogLikelihood(GeneralLogLikelihood):
    """The same from the arrays of a `SplitSystem`."""

    takes, gives = "gmm gmm pm np np p k gp gp K abc np np n P NP N", "- gmm gmm pm np np p k gp gp"

    def __init__(self, factors: int, method: Method, families: tuple[int, ...]) -> None:
        super().__init__(factors, method, families)
        self.extra_arguments = (method is Method.EXPECTATION_PROPAGATION,)

    def entry(self) -> Entry:
        link_families(() if self.method is Method.KALMAN else self.families)
        return lagged_kernel.gradient_entry()

    def gradients(self, inputs: list[Tensor], outputs: list[Tensor]) -> list[TensorVariable]:
        *system, values = super().gradients(inputs, outputs)
        return [*system, pt.zeros(1), pt.zeros_like(inputs[10]), values]


def _given(outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
    """The gradients in C and Q."""
    return [pt.zeros_like(outputs[0]) if isinstance(x.type, DisconnectedType) else x for x in cotangents[:2]]


class Discretise(CompiledOp):
    """From (theta, diffusion, gaps) to C and Q, and then what the adjoint needs."""

    takes, gives = "mm mm g", "gmm gmm gmm mm"

    def entry(self) -> Entry:
        return discretiser(self.factors)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        return DiscretiseAdjoint(self.factors)(
            inputs[0], inputs[2], *outputs[2:], *_given(outputs, cotangents)
        )


class DiscretiseAdjoint(CompiledOp):
    takes, gives = "mm g gmm mm gmm gmm", "mm mm g"

    def entry(self) -> Entry:
        return discretiser_adjoint(self.factors)


class Integrate(CompiledOp):
    """From (drift, diffusion, gaps) to C and Q, for finite gaps and any drift."""

    takes, gives = "mm mm g", "gmm gmm"

    def entry(self) -> Entry:
        return integrator(self.factors)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        return IntegrateAdjoint(self.factors)(*inputs, outputs[0], *_given(outputs, cotangents))


class IntegrateAdjoint(CompiledOp):
    takes, gives = "mm mm g gmm gmm gmm", "mm mm g"

    def entry(self) -> Entry:
        return integrator_adjoint(self.factors)


class Compose(CompiledOp):
    """From (C, Q, steps, ends) to each passage's C and Q, and then what the adjoint needs."""

    takes, gives = "gbmm gbmm K R", "rbmm rbmm kbmm kbmm"

    def entry(self) -> Entry:
        return composer(self.factors)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        gradients = ComposeAdjoint(self.factors)(
            inputs[0], *outputs[2:], *_given(outputs, cotangents), *inputs[2:]
        )
        return [*gradients, disconnected_type(), disconnected_type()]


class ComposeAdjoint(CompiledOp):
    takes, gives = "gbmm kbmm kbmm rbmm rbmm K R", "gbmm gbmm"

    def entry(self) -> Entry:
        return composer_adjoint(self.factors)


class Response(CompiledOp):
    """From (theta, held, jumps, gaps, gap_index) to the states."""

    takes, gives = "mm nm nm g N", "nm"

    def entry(self) -> Entry:
        return responder(self.factors)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        theta, held, _, gaps, gap_index = inputs
        gradients = ResponseAdjoint(self.factors)(theta, held, outputs[0], cotangents[0], gaps, gap_index)
        return [*gradients, disconnected_type()]


class ResponseAdjoint(CompiledOp):
    takes, gives = "mm nm nm nm g N", "mm nm nm g"

    def entry(self) -> Entry:
        return responder_adjoint(self.factors)


class Recursion(CompiledOp):
    """From (transition, pushes, gap_index) to the states."""

    takes, gives = "gmm nm N", "nm"

    def entry(self) -> Entry:
        return recursion()
