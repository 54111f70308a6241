"""The errors that a user can cause, and so can mend."""


class VolfeedError(Exception):
    """Something the user can put right. The message names the cause."""


class InputError(VolfeedError, ValueError):
    """A file, a setting or an argument is wrong."""


class FitError(VolfeedError, ValueError):
    """The quotes do not support a fit."""
