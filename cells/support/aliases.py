"""Lets a released field also be given under a better name."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def keyword_aliases(**fields: str) -> Callable[[Class], Class]:
    """For a dataclass or a NamedTuple: each keyword here stands for the field that it names, and wins over it."""

    def accepting(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for alias, field in fields.items() if keywords else ():
                if alias in keywords:
                    keywords[field] = keywords.pop(alias)
            return function(*arguments, **keywords)

        signature = inspect.signature(function)
        if (known := signature.parameters).keys() >= set(fields.values()):
            more = [
                known[field].replace(name=alias, kind=inspect.Parameter.KEYWORD_ONLY) for alias, field in fields.items()
            ]
            vars(call)["__signature__"] = signature.replace(parameters=[*known.values(), *more])
        return call

    def decorate(kind: Class) -> Class:
        for method in ("__new__", "_replace") if issubclass(kind, tuple) else ("__init__",):
            setattr(kind, method, accepting(getattr(kind, method)))
        return kind

    return decorate
