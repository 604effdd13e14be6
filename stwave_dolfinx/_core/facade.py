"""How the package reaches the data of its public classes, which users cannot."""

from typing import Generic, TypeVar

T = TypeVar("T")


class Facade(Generic[T]):
    """A public class that keeps its data in one object of an internal class."""

    _internal: T


def internal(facade: Facade[T]) -> T:
    """The object behind a public one."""
    return facade._internal  # noqa: SLF001  The only way in, so that public classes stay small.


def wrapped(kind: type[Facade[T]], checked: T) -> Facade[T]:
    """The inverse: a public object around data that have been checked."""
    facade = object.__new__(kind)
    vars(facade)["_internal"] = checked
    return facade
