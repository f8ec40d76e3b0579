"""What jaxmm raises. Every message gives the cause and the remedy."""


class InputError(ValueError):
    """The input or the request is malformed. The command line exits with 2."""


class ReductionError(RuntimeError):
    """The input is sound, but no model meets the request. The exit status is 1."""


class ModelWarning(UserWarning):
    """A model is returned, but it is unstable or less trustworthy than it looks."""
