"""The error that users are meant to read."""


class InputError(ValueError):
    """A file, option or setting that cannot be used. The message names the cause and the way out."""
