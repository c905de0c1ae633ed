"""The error for bad input, and the wording shared by its messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the way out."""


def unknown(kind: str, name: str, known: Iterable[str], otherwise: str = "") -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    names = list(known)
    by_lower_case = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:40]) + " and more" * (len(names) > 40)
    choices = f"Choose from {listed}" if names else "There are none to choose from"
    return InputError(f"unknown {kind} {name!r}.{hint} {choices}{otherwise}.")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or an option, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
