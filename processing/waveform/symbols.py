"""PSK symbols: where they come from, which are pilots, and the bits that they carry."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNKNOWN = -1


def seeded_symbols(seed: int, shape: tuple[int, int], psk_order: int) -> NDArray[np.int8]:
    """Symbol i, row by row, is byte i of SHAKE-256("tankbench symbols <seed>") modulo Q.

    A standard hash, unlike NumPy's generators, gives the same stream in every version.
    """
    stream = hashlib.shake_256(f"tankbench symbols {seed}".encode()).digest(shape[0] * shape[1])
    return (np.frombuffer(stream, np.uint8) % psk_order).astype(np.int8).reshape(shape)


def pilot_mask(blocks: int, carriers: int, pilots: int) -> NDArray[np.bool_]:
    """[N, K-1] True at the first ``pilots`` symbols, going up even blocks and down odd ones."""
    mask = (np.arange(blocks * (carriers - 1)) < pilots).reshape(blocks, carriers - 1)
    mask[1::2] = mask[1::2, ::-1].copy()
    mask.setflags(write=False)
    return mask


def constellation(psk_order: int) -> NDArray[np.complex128]:
    """[Q] the points exp(j2πq/Q)."""
    return np.exp(2j * np.pi * np.arange(psk_order) / psk_order)


def decide(soft: NDArray[Any], psk_order: int) -> NDArray[np.int8]:
    """The q of the nearest point to each soft symbol."""
    steps = np.rint(np.angle(soft) * (psk_order / (2 * np.pi)))
    return steps.astype(np.int8) & np.int8(psk_order - 1)


def to_bits(symbols: NDArray[np.integer[Any]], psk_order: int) -> NDArray[np.uint8]:
    """[..., log2 Q] the Gray code of each q, most significant bit first."""
    shifts = np.arange(psk_order.bit_length() - 1)[::-1]
    return (((symbols ^ (symbols >> 1))[..., None] >> shifts) & 1).astype(np.uint8)
