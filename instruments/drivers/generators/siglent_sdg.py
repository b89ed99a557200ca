"""Siglent SDG2000X and SDG6000X generators.

Their error queue is unreliable and they clamp values without an error, so everything is read back.
"""

import re
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...errors import LinkError
from ..instrument import RESET_S
from ..settings import MAX_OUTPUTS, Playback
from ..visa.link import SLOWEST_BYTES_PER_S, matches
from ..visa.waiting import poll
from .generator import READ_BACK_S, Generator, GeneratorLimits
from .waveform import round_down

# Stored waveforms cannot be deleted remotely, so one name is reused.
NAME = "tankbench"
# From the data sheets, since no query gives the memory. All of these have two outputs.
_SERIES = {
    r"SDG1\d{3}X": GeneratorLimits(16_384, 30e6),
    r"SDG2\d{3}X|SDG6\d{3}X-E": GeneratorLimits(8_000_000, 75e6),
    r"SDG6\d{3}X": GeneratorLimits(20_000_000, 300e6),
}


class SiglentSdg(Generator):
    """One manually triggered burst in TrueArb mode, with a pulse at Aux In/Out."""

    name = "siglent-sdg"
    models = r"^Siglent.*,SDG[26]\d\d\dX"

    _burst_first = False

    @property
    def _listed_limits(self) -> GeneratorLimits | None:
        model = self.identity.model.upper()
        return next((limits for key, limits in _SERIES.items() if re.fullmatch(key, model)), None)

    @cached_property
    def outputs(self) -> int:
        if self._listed_limits:
            return 2
        # Any other model is told to switch off all that it could have, and asked which exist.
        for channel in range(1, MAX_OUTPUTS + 1):
            self._switch(channel, False)
        self._is_on(1)
        for count in range(1, MAX_OUTPUTS):
            try:
                self._is_on(count + 1)
            except LinkError:
                return count
        return MAX_OUTPUTS

    def _fields(self, query: str) -> dict[str, str]:
        """A reply such as "C1:SRATE MODE,TARB,VALUE,1000Sa/s", by key."""
        reply = self.link.query(query)
        header, _, rest = reply.partition(" ")
        if header.upper() != query.rstrip("?"):
            raise self.link.fail(f"{query} was answered with {reply[:80]!r}")
        words = [word.strip() for word in rest.split(",CARR,")[0].split(",")]
        if header.upper().endswith("OUTP"):
            words.insert(0, "STATE")
        fields = dict(zip(words[::2], words[1::2], strict=False))
        if "NAME" in fields:  # Firmware differs in whether it gives a file name.
            fields["NAME"] = fields["NAME"].strip('"').rpartition("/")[2].removesuffix(".bin")
        return fields

    def _expect(self, query: str, tolerance: float = 1e-5, **wanted: str | float) -> None:
        """Read settings back, allowing for a reply that is stale just after they were set."""
        fields: dict[str, str] = {}

        def agrees() -> bool:
            nonlocal fields
            fields = self._fields(query)
            return all(matches(fields.get(k, ""), v, tolerance) for k, v in wanted.items())

        poll(agrees, READ_BACK_S)
        for key, value in wanted.items():
            self.link.compare(f"{key} of {query}", fields.get(key, ""), value, tolerance)

    def _limits(self) -> GeneratorLimits:
        if self.link.is_socket:
            raise self._refuse(
                "on a raw socket nothing marks the end of its upload, so the waveform would be "
                "cut short; use a resource such as 'TCPIP::<address>::INSTR'."
            )
        if (limits := self._listed_limits) is None:
            raise self._refuse(
                "its memory is not known and cannot be asked for. Use an SDG1000X, SDG2000X or "
                "SDG6000X, or add a driver for this model."
            )
        # Some firmware takes burst settings only in DDS mode, and keeps them in TrueArb mode.
        true_arb, burst = "C1:SRATE MODE,TARB", "C1:BTWV STATE,ON"
        for order in ((true_arb, burst), (burst, true_arb)):
            self._reset()
            self.link.write(*order)
            if poll(self._bursts_in_true_arb, READ_BACK_S):
                self._burst_first = order[0] == burst
                return limits
        # DDS mode drops samples, and a waveform that repeats would go on if the link were lost.
        raise self._refuse(
            f"firmware {self.identity.firmware} does not burst in TrueArb mode, so it cannot "
            "play a frame once, sample for sample. Try newer firmware, or another generator."
        )

    def _bursts_in_true_arb(self) -> bool:
        mode, burst = self._fields("C1:SRATE?").get("MODE"), self._fields("C1:BTWV?").get("STATE")
        return (mode, burst) == ("TARB", "ON")

    def _reset(self) -> None:
        self.link.write("*RST")
        self.link.query("*OPC?", RESET_S)

    def _upload(self, codes: NDArray[np.int16], channel: int) -> None:
        # Selecting a waveform applies the level stored with it, so store the lowest there is.
        header = f"C{channel}:WVDT WVNM,{NAME},AMPL,0.002,OFST,0,PHASE,0,WAVEDATA,"
        self.link.write_data(header, codes.astype("<i2").tobytes())
        self.link.query("*OPC?", codes.nbytes / SLOWEST_BYTES_PER_S)

    def _configure(self, codes: NDArray[np.int16], playback: Playback) -> None:
        select = ["BTWV STATE,OFF", "OUTP LOAD,HZ", "OUTP PLRT,NOR", f"ARWV NAME,{NAME}"]
        rate = ["SRATE MODE,TARB", f"SRATE VALUE,{playback.sample_rate_hz:.12g}"]
        if self.identity.model.upper().startswith("SDG6"):
            rate.append("SRATE INTER,SINC")
        level = ["BSWV OFST,0", f"BSWV AMP,{round_down(2 * playback.open_circuit_v):g}"]
        once = ["STATE,ON", "GATE_NCYC,NCYC", "TRSR,MAN", "TIME,1", "TRMD,RISE"]
        burst = [f"BTWV {setting}" for setting in once]
        if self._burst_first:
            commands = ["SRATE MODE,DDS", *select, *level, *burst, *rate]
        else:
            commands = [*select, *rate, *level, *burst]
        self.link.write(*(f"C{playback.channel}:{command}" for command in commands))

    def _verify(self, codes: NDArray[np.int16], playback: Playback) -> None:
        c, rate_hz = f"C{playback.channel}", playback.sample_rate_hz
        self._expect(f"{c}:OUTP?", LOAD="HZ", PLRT="NOR")
        self._expect(f"{c}:ARWV?", NAME=NAME)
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
