"""The errors that streamcast expects. Anything else is a bug and keeps its traceback."""


class InputError(ValueError):
    """Bad usage, settings or data. The message names the cause; a command exits with 2."""


class OperationError(Exception):
    """The input was fine but the work could not be done; a command exits with 1."""


class NumericalError(ArithmeticError):
    """A decomposer or learner has no answer for this data. The ensemble goes on without it."""
