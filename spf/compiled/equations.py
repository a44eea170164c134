"""A model's function and its noise, in the form in which a kernel finds them for any step."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.geometry.space import FLAT, Space
from spf.jit import Buffer, Value, scratch, span, when, where
from spf.jit.buffers import require_equal
from spf.jit.values import as_value
from spf.numerics.taylor_map import monomials
from spf.tracing.interpreter import FULL, Code, Interpreter
from spf.tracing.program import SMALL_DIVISOR_FOR_DERIVATIVES, SMALL_DIVISOR_FOR_VALUES, Program
from spf.tracing.symbols import Tape


class NotCompiled(Exception):
    """Says why a run must go step by step."""


class Shape(NamedTuple):
    inputs: int
    noise_size: int
    noise_rank: int
    is_additive: int


class Equation(NamedTuple):
    """A function of the state, with the Gaussian that has the moments of its noise.

    The `setup` is a program of a step's numbers: its times, inputs and observation, and the centres
    of any charts. It gives the constants of the function's `code`, then the noise's mean and
    factor, and last the measured values.
    """

    setup: Code
    setup_constants: Annotated[Array, "c"]
    code: Code  # of the function's values, or of its derivatives too
    has_derivatives: int
    needs_full_interpreter: int
    shape: Shape
    periods: Annotated[Array, "m"]
    rotation_rows: Annotated[Array, "int k"]
    columns: Annotated[Array, "int m"]  # of the measured values, in an observation
    discount: float  # of a large NIS, in the test of divergence

    @classmethod
    def of(
        cls,
        tape: Tape,
        function: Any,
        order: int,
        noise: Gaussian = Gaussian.standard(0),  # noqa: B008
        is_additive: bool = True,
        space: Space = FLAT,
        measured: Sequence[Any] = (),
        columns: Sequence[int] = (),
        discount: float = 1.0,
        variables: Sequence[int] | None = None,
    ) -> "Equation":
        """From a function, a noise and `measured` values that may hold symbols of the `tape`.

        It has the derivatives up to this `order`, in the `variables` or else the first in all.
        """
        if type(function) is not Program:
            raise NotCompiled("one of the model's functions cannot be traced")
        if function.is_large_and_linear and not order:
            raise NotCompiled("the model is a large matrix, whose products take all the time")
        if variables is None:
            main = function.structure.jets if order else function.structure.values
        else:
            main = function.structure.series(tuple(variables), order)
        extra = main.extra_constants if main else ()
        given = *function.constants, *extra, *noise.mean, *noise.factor.flat, *measured
        program = Program.of(tape, list(map(tape.slot, given)))
        if not (main and (setup := program.structure.values)):
            raise NotCompiled("one of the model's functions runs in NumPy, or is too large")
        return cls(
            setup.code,
            np.array(program.constants, float),
            main.code,
            order > 0,
            FULL in (setup.interpreter, main.interpreter),
            Shape(function.inputs, noise.size, noise.rank, is_additive),
            space.periods(function.size),
            np.array([row for triple, _ in space.charts for row in triple], np.longlong),
            np.array(columns, np.longlong),
            discount,
        )


class Expansion(NamedTuple):
    """A sensor's Taylor `series` in the k states that it reads, with the tables of `Monomials`."""

    series: Equation
    selection: Annotated[Array, "k n"]
    factorials: Annotated[Array, "terms"]
    factors: Annotated[Array, "int terms 2"]
    products: Annotated[Array, "int products 3"]

    @classmethod
    def of(cls, tape: Tape, function: Any, order: int) -> "Expansion":
        if not function.reads or (order > 1 and function.no_taylor_map):
            raise NotCompiled("the sensor has no Taylor map to invert")
        basis, selection = (
            monomials(len(function.reads), order),
            np.eye(function.inputs)[function.reads],
        )
        series = Equation.of(tape, function, order, variables=function.reads)
        return cls(series, selection, basis.factorials, basis.factors, basis.products)


class Step(NamedTuple):
    """Inside a kernel: the step's `numbers`, and the way to hand the step back to Python."""

    numbers: Buffer
    escape_if: Callable[[Value], None]
    interpreter: Interpreter


class EquationAt:
    """Inside a kernel: an `Equation` at one step. Its methods stand in for a `Callback`.

    Its `shape` may be known while the kernel is recorded.
    """

    def __init__(self, equation: Any, step: Step, shape: Shape | None = None) -> None:
        self.equation, self._step, self._code = equation, step, equation.code
        self.shape = Shape._make(
            as_value(getattr(shape or equation.shape, name)) for name in Shape._fields
        )
        setup = equation.setup, equation.setup_constants
        given = step.interpreter.on_point(*setup, 0.0, step.numbers)[0].flat
        count, size, rank = self._code.constants, self.shape.noise_size, self.shape.noise_rank
        self._constants, self.noise_mean = given.before(count), given.after(count).before(size)
        self.noise_factor = given.after(count + size).reshape(size, rank)
        self.value = given.after(count + size + size * rank).before(size)
        self.periods = equation.periods.before(size)  # of a measurement

    @classmethod
    def of(cls, equation: Any, step: Step, shapes: Sequence[Shape]) -> Iterator["EquationAt"]:
        """Record a body for the equation: once for any shape, or else once for each of `shapes`."""
        if not shapes:
            yield cls(equation, step)
        for shape in shapes:
            fits = [getattr(equation.shape, name) == size for name, size in shape._asdict().items()]
            with when(reduce(and_, fits) if len(shapes) > 1 else True):
                yield cls(equation, step, shape)

    @property
    def reading(self) -> tuple[Buffer, Buffer, Buffer]:
        """What the errors of a measurement are taken from: y, the noise's mean, and the periods."""
        return self.value, self.noise_mean, self.periods

    def at_point(self, point: Buffer, gives: Sequence[Any]) -> Buffer:
        return self._checked(self._step.interpreter.on_point, point, gives)

    def at_points(self, points: Buffer, gives: Sequence[Any]) -> Buffer:
        return self._checked(self._step.interpreter.on_points, points, gives)

    def within_chart(self, points: Buffer, gives: Sequence[Any]) -> Buffer:
        """`at_points`, unless the jump of a chart may lie among the results."""
        results, rows = self.at_points(points, gives), self.equation.rotation_rows
        for i in span(rows.shape[0]):
            for k in span(results.shape[1]):
                self._step.escape_if(Space.may_jump(results[rows[i], k], results[rows[i], 0]))
        return results

    def with_mean_noise(self, state: Buffer) -> Buffer:
        """The function of one state, which is given the noise's mean if it takes the noise."""
        size = state.shape[0]
        point = scratch(self.shape.inputs)
        point.before(size).assign(state)
        point.after(size).assign(self.noise_mean)
        return self.at_point(point, (size, 1)).flat

    def _checked(self, run: Callable[..., Any], points: Buffer, gives: Sequence[Any]) -> Buffer:
        require_equal([(points.shape[0], self._code.inputs)])
        limits = SMALL_DIVISOR_FOR_DERIVATIVES, SMALL_DIVISOR_FOR_VALUES
        near = where(self.equation.has_derivatives != 0, *limits)
        results, is_near = run(self._code, self._constants, near, points)
        require_equal([(results.shape[0], gives[0])])
        self._step.escape_if(is_near)
        return results.reshape(*gives)
