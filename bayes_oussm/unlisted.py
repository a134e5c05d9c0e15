"""Attributes that work, but that `dir()` and the reference leave out, since only the package needs them."""

from abc import ABCMeta


class _Listing(ABCMeta):
    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in getattr(cls, "_unlisted", ())]


class Unlisting(metaclass=_Listing):
    _unlisted: tuple[str, ...] = ()

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in self._unlisted]
