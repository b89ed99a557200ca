"""CPU time for a frame, and error rates of the decoders, for BPSK in white noise."""

import time

import numpy as np
from scipy import sparse

from tankbench.processing.coding.code import Code, Codec

FRAME_BITS = 16_000
FRAMES = 100


def repeat_accumulate(checks: int, rng: np.random.Generator) -> sparse.csr_array:
    """A rate 1/2 LDPC code: three ones in each information column, then a dual diagonal."""
    rows = np.concatenate([rng.permutation(checks) for _ in range(3)])
    left = sparse.csr_array((np.ones(rows.size), (rows, np.tile(np.arange(checks), 3))))
    return sparse.hstack([left == 1, sparse.eye(checks) + sparse.eye(checks, k=-1)])


def main() -> None:
    rng = np.random.default_rng(0)
    codes = {
        "K = 7": Code("convolutional", ("171", "133"), terminated=True),
        "LDPC, 2,000 bits": Code("ldpc", parity_matrix=repeat_accumulate(1000, rng)),
    }
    for name, code in codes.items():
        codec = Codec(code, FRAME_BITS)
        codec.decode(np.ones(FRAME_BITS))  # compiles
        for ebn0_db in (0, 2, 3, 4):
            snr = 10 ** (ebn0_db / 10) * codec.info_bits / FRAME_BITS
            errors, seconds = 0, 0.0
            for _ in range(FRAMES):
                info = rng.integers(2, size=codec.info_bits)
                noise = rng.standard_normal(FRAME_BITS) / np.sqrt(2 * snr)
                llrs = 4 * snr * (1 - 2.0 * codec.encode(info) + noise)
                start = time.process_time()
                errors += int((codec.decode(llrs) != info).sum())
                seconds += time.process_time() - start
            ber = errors / (FRAMES * codec.info_bits)
            print(f"{name}, Eb/N0 {ebn0_db} dB: BER {ber:.1e}, {1e3 * seconds / FRAMES:.1f} ms")


if __name__ == "__main__":
    main()
