"""What can go wrong, by whose fault it is."""


class InputError(ValueError):
    """What the library was given is wrong. The message says what to change."""


class ModelError(InputError):
    """A model is wrong as written. The message says what to change."""


class NotApplicable(InputError):
    """A method cannot serve this model, however it is set."""


class Breakdown(ArithmeticError):
    """A computation gave out. A filter falls back, or gives up with a `FilterError`."""


class FilterWarning(RuntimeWarning):
    """A step's numbers should not be trusted, or a model is slower or other than it may seem."""


class StepWarning(FilterWarning):
    """Of something that the step's flags say too."""
