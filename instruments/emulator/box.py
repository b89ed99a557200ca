"""An emulated box between generator and digitizer, which takes any setting."""

from .device import Device, Shared
from .syntax import ScpiError


class Box(Device):
    """Keeps each "HEADER value" and answers "HEADER?" with it. ``ATT <dB>`` attenuates."""

    role = "box"

    def __init__(self, shared: Shared) -> None:
        super().__init__("tankbench,Channel box,EMULATED,1", shared)
        self.settings: dict[str, str] = {}
        self.number("ATTenuation", "attenuation_db", 0, -60, 200)

    @property
    def gain(self) -> float:
        """What the attenuator leaves of a voltage."""
        return float(10 ** (-self["attenuation_db"] / 20))

    def reset(self) -> None:
        super().reset()
        self.settings.clear()

    def dispatch(self, header: str, query: bool, text: str) -> str | bytes | None:
        key = header.upper()
        try:
            reply = super().dispatch(header, query, text)
        except ScpiError as error:
            unknown = key.startswith(("*", "BAD")) or (query and key not in self.settings)
            if error.code != -113 or unknown:
                raise
            reply = self.settings[key] if query else None
        if not query and not key.startswith("*"):
            self.settings[key] = text.strip()
        return reply
