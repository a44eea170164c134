"""The charts of a state with rotations inside the compiled loop, as in `spf.geometry.charts`."""

from typing import Any

from spf.compiled.equations import EquationAt, Step
from spf.geometry.charts import is_near_centre
from spf.jit import Buffer, scratch, span, when
from spf.jit.matrices import add_multiple


class ChartsAt:
    """The centres of two charts, which end the step's numbers. The belief is in the `source`."""

    def __init__(self, equations: Any, step: Step, size: Any) -> None:
        self._equations, self._step, self._size = equations, step, size
        centres = step.numbers.after(step.numbers.shape[0] - 2 * size)
        self.source, self.target = centres.before(size), centres.after(size).before(size)

    def follow(self, kind: Any, mean: Buffer) -> None:
        """Centre the target where this kind of move takes the `mean`."""
        target = EquationAt(self._equations.targets[kind], self._step)
        self.target.assign(target.with_mean_noise(mean))

    def arrive(self) -> Buffer:
        """Make the target the source, as the move is done."""
        return self.source.assign(self.target)

    def centred_on(self, mean: Buffer) -> EquationAt:
        """Centre the target on the `mean`, and give the change of chart that leads there."""
        to_states = EquationAt(self._equations.charts[0], self._step)
        self.target.assign(to_states.at_point(mean, gives=(self._size,)))
        return EquationAt(self._equations.charts[1], self._step)

    def image(self, change: EquationAt, mean: Buffer, factor: Buffer) -> tuple[Buffer, Buffer]:
        """The mean and the factor of a Gaussian after the `change`, which is linearised."""
        size = self._size
        jets = change.at_point(mean, gives=(size * (1 + size),)).reshape(size, 1 + size)
        shown, image = scratch(size), scratch(*factor.shape).fill(0.0)
        for i in span(size):
            shown[i] = jets[i, 0]
            for k in span(size):
                with when(jets[i, 1 + k] != 0):
                    add_multiple(image[i], jets[i, 1 + k], factor[k])
        return shown, image

    def require_centred(self, mean: Buffer, cov: Buffer) -> None:
        """Leave the step to Python unless these moments are those about the target."""
        rows = self._equations.rotation_rows
        for k in span(rows.shape[0]):
            i = rows[k]
            self._step.escape_if(~is_near_centre(mean[i] - self.target[i], cov[i, i]))
