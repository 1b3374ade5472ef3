"""The way out of a shortcut that turns out not to apply."""


class Declined(Exception):
    """A route or a factorisation is unable to serve a request. The argument says why."""
