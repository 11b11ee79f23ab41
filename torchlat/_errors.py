"""The error and the warning that torchlat addresses to its user."""


class InputError(ValueError):
    """A recipe, file or argument cannot be used. The message is one line that names the cause."""


class TorchlatWarning(UserWarning):
    """The work goes on, but its speed or its results need the user's attention."""
