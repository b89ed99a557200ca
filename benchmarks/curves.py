"""Curves against theory in white noise, and the CPU time of a point at a BER of 1e-5.

python benchmarks/curves.py [CASE ...] [--methods LIST]
"""

import argparse
import sys
import time
from pathlib import Path

from tankbench.hil.curve import curve

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import theory

# name: frame, theory, in-band SNRs in dB
CASES = {
    "dbpsk": ({"psk_order": 2}, theory.differential_bpsk, [4, 6, 8, 10]),
    "qpsk": (theory.QPSK, theory.coherent_qpsk, [5, 8, 10, 12]),
    "k7": (theory.QPSK | {"code": theory.K7}, theory.k7_union_bound, [3, 3.5, 4]),
}


def against_theory(name: str, methods: str) -> None:
    frame, expected, snrs_db = CASES[name]
    tables = {"frame": frame, "channel": theory.WHITE_NOISE, "sweep": {"channel.snr_db": snrs_db}}
    table = curve(tables, errors=150, max_bits=1e8, methods=methods, workers=1)
    ber = "info_ber" if "code" in frame else "ber"
    for row in table.to_dict("records"):
        loss, low, high = (
            theory.loss_db(expected, row["ebn0_db"], row[ber + end])
            for end in ("", "_low", "_high")
        )
        print(
            f"{name}, {row['method']}, Eb/N0 {row['ebn0_db']:.1f} dB: BER {row[ber]:.2e} in "
            f"{row['frames']} frames, a loss of {loss:.2f} dB ({low:.2f} to {high:.2f})"
        )


def speed(methods: str) -> None:
    """The paper's frame on the four-path channel."""
    tables = {"channel": {"snr_db": 22.6}}
    curve(tables, max_bits=1, methods=methods, workers=1)  # compiles
    start = time.process_time()
    table = curve(tables, methods=methods, workers=1)
    print(table[["method", "frames", "bit_errors", "ber", "status"]].to_string(index=False))
    print(f"{time.process_time() - start:.0f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "speed"])
    parser.add_argument("--methods", default="single")
    args = parser.parse_args()
    for name in args.cases:
        speed(args.methods) if name == "speed" else against_theory(name, args.methods)


if __name__ == "__main__":
    main()
