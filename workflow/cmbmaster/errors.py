"""The error and the warning by which users are told of bad input, without a traceback, and tools for their messages."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice


class InputError(ValueError):
    """A config, file or store cannot be used. The message names it, the cause and the remedy."""


class InputWarning(UserWarning):
    """The input can be used, but the result may not be what was meant."""


def some(names: Collection[str], most: int = 6) -> str:
    """Return the first `most` of the `names` as "a, b and 998 more", for a message that must stay short."""
    listed = ", ".join(islice(names, most))
    if len(names) > most:
        return f"{listed} and {len(names) - most:,} more"
    return listed


@contextmanager
def about(key: str) -> Iterator[None]:
    """Start the message of any `InputError` in the block with a config `key`, for code that does not know the key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
