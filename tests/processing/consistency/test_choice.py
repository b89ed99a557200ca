"""Each frame gets the description that fits it, or a mismatch."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support import SHARED, needs_shared

from tankbench import Frame, Settings, load_frame, open_recording, propagate
from tankbench.processing.consistency.choice import choose_description
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.sync.front_end import scan

RATE = 24_000
FRAME = Frame(8000, 4000, 256, 4, pilots=60, postamble=False, seed=2)
FRAMES = [
    replace(FRAME, gap_s=0.04),
    FRAME,
    replace(FRAME, carriers=128),
    replace(FRAME, seed=3),
    replace(FRAME, blocks=6),
]


def choices(source, frames):
    for found in scan(source, frames, Settings())[0]:
        index, mismatch = choose_description([(f.reception, frames[f.description]) for f in found])
        yield found[0].start_s, None if mismatch else found[index].description


def heard(frames):
    parts = [propagate(frame, {"snr_db": 15}, RATE, trail_s=0.4).samples for frame in frames]
    return ArraySource(np.concatenate(parts), RATE)


@pytest.mark.parametrize("known", [True, False])
def test_frames_that_differ_in_one_key_are_told_apart(known):
    described = FRAMES if known else [frame.pilots_only() for frame in FRAMES]
    source = heard([*FRAMES, replace(FRAME, carriers=512, seed=9)])
    assert [index for _, index in choices(source, described)] == [0, 1, 2, 3, 4, None]


def test_a_tiny_frame_in_another_band_is_a_mismatch():
    tiny = replace(FRAME, bandwidth_hz=500, carriers=10, pilots=0, chirp_band_hz=(6000, 10_000))
    other = replace(tiny, center_hz=9000, seed=5)
    assert [index for _, index in choices(heard([tiny, other]), [tiny])] == [0, None]


@needs_shared
def test_real_packets_are_rightly_named():
    folder, names = SHARED / "field" / "phones" / "lake", ["k10", "k30", "k60"]
    frames = [load_frame(folder / f"{name}.toml") for name in names]
    packets = list(csv.DictReader((folder / "packets.csv").read_text("utf-8").splitlines()))[:16]
    named = []
    for source in dict.fromkeys(packet["source"] for packet in packets):
        with open_recording(folder / "rx" / source) as recording:
            named += ["other" if n is None else names[n] for _, n in choices(recording, frames)]
    assert named == [packet["description"] for packet in packets]
