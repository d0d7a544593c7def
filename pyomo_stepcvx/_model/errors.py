"""What the package raises and warns."""


class ModelError(ValueError):
    """The model or an argument cannot be used. The message names it and says what to change."""


class TooLargeError(ModelError):
    """A formulation would not fit in memory. The message gives its estimated size."""


class SolverError(RuntimeError):
    """The solver is not installed, has no licence, or cannot take this model."""


class ModelWarning(UserWarning):
    """The result is valid, but the model is probably not what its author meant."""
