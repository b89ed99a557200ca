"""Siglent SDG2000X and SDG6000X generators.

Their error queue is unreliable and they clamp values in silence, so everything is read back.
"""

import numpy as np
from numpy.typing import NDArray

from ..instrument import RESET_S
from ..settings import Playback
from ..visa.link import SLOWEST_BYTES_PER_S
from .generator import Generator, GeneratorLimits
from .waveform import round_down

# Stored waveforms cannot be deleted remotely, so one name is reused.
NAME = "tankbench"


class SiglentSdg(Generator):
    """One manually triggered burst in TrueArb mode, with a pulse at Aux In/Out."""

    name = "siglent-sdg"
    models = r"^Siglent.*,SDG[26]\d\d\dX"

    @property
    def outputs(self) -> int:
        return 2

    def _fields(self, query: str) -> dict[str, str]:
        """A reply such as "C1:SRATE MODE,TARB,VALUE,1000Sa/s", by key."""
        reply = self.link.query(query)
        header, _, rest = reply.partition(" ")
        if header.upper() != query.rstrip("?"):
            raise self.link.fail(f"{query} was answered with {reply[:80]!r}")
        words = [word.strip() for word in rest.split(",CARR,")[0].split(",")]
        if header.upper().endswith("OUTP"):
            words.insert(0, "STATE")
        return dict(zip(words[::2], words[1::2], strict=False))

    def _expect(self, query: str, tolerance: float = 1e-5, **wanted: str | float) -> None:
        fields = self._fields(query)
        for key, value in wanted.items():
            self.link.compare(f"{key} of {query}", fields.get(key, ""), value, tolerance)

    def _limits(self) -> GeneratorLimits:
        if self.link.is_socket:
            raise self._refuse(
                "on a raw socket nothing marks the end of its upload, so the waveform would be "
                "cut short; use a resource such as 'TCPIP::<address>::INSTR'."
            )
        self._reset()
        self.link.write("C1:SRATE MODE,TARB", "C1:BTWV STATE,ON")
        mode, burst = self._fields("C1:SRATE?").get("MODE"), self._fields("C1:BTWV?").get("STATE")
        if (mode, burst) != ("TARB", "ON"):
            raise self._refuse(
                f"firmware {self.identity.firmware} does not burst in TrueArb mode, so it cannot "
                "play a frame once, sample for sample. Try newer firmware, or another generator."
            )
        model = self.identity.model.upper()
        if model.startswith("SDG2") or model.endswith("-E"):
            return GeneratorLimits(8_000_000, 75e6)
        return GeneratorLimits(20_000_000, 300e6)

    def _reset(self) -> None:
        self.link.write("*RST")
        self.link.query("*OPC?", RESET_S)

    def _upload(self, codes: NDArray[np.int16], channel: int) -> None:
        # Selecting a waveform applies the level stored with it, so store the lowest there is.
        header = f"C{channel}:WVDT WVNM,{NAME},AMPL,0.002,OFST,0,PHASE,0,WAVEDATA,"
        self.link.write_data(header, codes.astype("<i2").tobytes())
        self.link.query("*OPC?", codes.nbytes / SLOWEST_BYTES_PER_S)

    def _configure(self, codes: NDArray[np.int16], playback: Playback) -> None:
        commands = [
            "BTWV STATE,OFF",
            "OUTP LOAD,HZ",
            "OUTP PLRT,NOR",
            f"ARWV NAME,{NAME}",
            "SRATE MODE,TARB",
            f"SRATE VALUE,{playback.sample_rate_hz:.12g}",
            *(["SRATE INTER,SINC"] if self.identity.model.upper().startswith("SDG6") else []),
            "BSWV OFST,0",
            f"BSWV AMP,{round_down(2 * playback.open_circuit_v):g}",
            "BTWV STATE,ON",
            "BTWV GATE_NCYC,NCYC",
            "BTWV TRSR,MAN",
            "BTWV TIME,1",
            "BTWV TRMD,RISE",
        ]
        self.link.write(*(f"C{playback.channel}:{command}" for command in commands))

    def _verify(self, codes: NDArray[np.int16], playback: Playback) -> None:
        c, rate_hz = f"C{playback.channel}", playback.sample_rate_hz
        self._expect(f"{c}:OUTP?", LOAD="HZ", PLRT="NOR")
        self._expect(f"{c}:ARWV?", NAME=f"{NAME}.bin")
        self._expect(f"{c}:SRATE?", 1e-8, MODE="TARB", VALUE=rate_hz)
        self._expect(f"{c}:BSWV?", WVTP="ARB", AMP=round_down(2 * playback.open_circuit_v), OFST=0)
        # The repetition frequency is the only thing that tells how many samples arrived.
        self._expect(f"{c}:BSWV?", 0.5 / codes.size, FRQ=rate_hz / codes.size)
        self._expect(f"{c}:BTWV?", STATE="ON", GATE_NCYC="NCYC", TRSR="MAN", TIME=1, TRMD="RISE")

    def _switch(self, channel: int, on: bool) -> None:
        self.link.write(f"C{channel}:OUTP {'ON' if on else 'OFF'}")

    def _is_on(self, channel: int) -> bool:
        return self._fields(f"C{channel}:OUTP?").get("STATE") != "OFF"

    def _trigger(self, channel: int) -> None:
        self.link.write(f"C{channel}:BTWV MTRIG")

    def _state_queries(self) -> list[str]:
        return [f"C{self._channel}:{h}?" for h in ("OUTP", "BSWV", "ARWV", "SRATE", "BTWV")]
