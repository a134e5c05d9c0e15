"""The one exception that bad input raises."""


class InputError(ValueError):
    """Data, parameters or options that cannot be used. The message names the cause."""
