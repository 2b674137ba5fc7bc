"""The errors a user can cause and mend. Each message names the cause and the remedy."""


class PirdError(Exception):
    """Shown as one `error:` line, with exit status 2."""


class LogError(PirdError):
    """A capture that cannot be read."""


class SeveralBuses(LogError):
    """A capture of several buses, where one was wanted."""


class BundleError(PirdError):
    """A bundle that is missing, damaged or from a newer release."""
