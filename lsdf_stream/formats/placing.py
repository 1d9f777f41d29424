"""Adding the place to an error that was raised by code which does not know it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lsdf_stream.errors import InputError


@contextmanager
def placed(place: str | Callable[[], str]) -> Iterator[None]:
    """Give an InputError without a place this one. A function is called only if there is an error."""
    try:
        yield
    except InputError as error:
        if error.place:
            raise
        raise InputError(
            error.cause, place=place() if callable(place) else place, reason=error.reason
        ) from None
