"""What users are told, without a traceback."""


class InputError(ValueError):
    """A config, file or store cannot be used. The message names it, the cause and the remedy."""


class InputWarning(UserWarning):
    """The input can be used, but the result may not be what was meant."""
