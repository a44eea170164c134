"""The library's exceptions and warnings."""


class InputError(ValueError):
    """What the library was given is wrong. The message says what to change."""


class ModelError(InputError):
    """A model is wrong as written. The message says what to change."""


class NotApplicable(InputError):
    """A method cannot serve this model, however it is set."""


class Breakdown(ArithmeticError):
    """A numerical method failed. The filter falls back on another, or raises a `FilterError`."""


class FilterWarning(RuntimeWarning):
    """A step's numbers should not be trusted, or a model is slow or may not do what was meant."""


class StepWarning(FilterWarning):
    """A warning about one step, which the step's flags also record."""
