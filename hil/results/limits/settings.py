"""Pass/fail limits, as a campaign's ``[limits]`` table states them."""

from dataclasses import dataclass

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError


@dataclass(frozen=True)
class Limits:
    """The highest mean MSE and pooled BER allowed at each swept point; None sets no limit.

    ``methods`` are those that must meet them: all that were run, if it is empty.
    A ``Limits`` is false if it sets none.
    """

    max_mse_db: float | None = None
    max_ber: float | None = None
    methods: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, low, high in [("max_mse_db", -200, 200), ("max_ber", 0, 1)]:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.number(name, getattr(self, name), low, high))
        given = self.methods.split(",") if isinstance(self.methods, str) else self.methods or ()
        if not all(isinstance(name, str) for name in given):
            raise ConfigError(f"methods is {self.methods!r}; give names, such as ['psfft'].")
        names = tuple(dict.fromkeys(name.strip() for name in given if name.strip()))
        object.__setattr__(self, "methods", names)
        if names and not self:
            raise ConfigError("methods are named, but no limit; give max_mse_db or max_ber.")

    def __bool__(self) -> bool:
        return self.max_mse_db is not None or self.max_ber is not None
