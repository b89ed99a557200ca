"""Recordings with a known fault, tables made up row by row, and a reader for the page."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd

from tankbench.datasets.capture import write_capture
from tankbench.hil.batch import run_batch
from tankbench.hil.results.stored import load_run
from tankbench.hil.results.tables.files import write_table
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

RATE_HZ = 96_000
FRAME = Frame(blocks=4, seed=1)
METHODS = ("single", "psfft")


def heard(frame=FRAME, snr_db=25, doppler=0.0, echo=(0.001, 0.3), seed=0):
    """A frame with one echo (delay in s, gain) in white noise, at an RMS of 0.1."""
    sent = np.pad(transmit(frame, RATE_HZ, doppler), RATE_HZ // 8)
    samples = sent + echo[1] * np.roll(sent, round(echo[0] * RATE_HZ))
    start, stop = (round(RATE_HZ * (time_s + 1 / 8)) for time_s in frame.payload_span_s)
    noise_rms = 0.1 * np.sqrt(RATE_HZ / 2 / frame.bandwidth_hz * 10 ** (-snr_db / 10))
    noise = np.random.default_rng(seed).normal(0, noise_rms, len(samples))
    return 0.1 * samples / samples[start:stop].std() + noise


def capture(path, samples, frame=FRAME, point=None):
    """Store samples as a 16-bit digitizer with a range of ±4 would."""
    path.parent.mkdir(exist_ok=True)
    codes = np.clip(np.rint(samples * 8192), -32768, 32767).astype(np.int16)
    metadata = None if point is None else {"point": point}
    write_capture(path, codes, RATE_HZ, frame=frame, code_range=(-32768, 32767), metadata=metadata)
    return path


def processed(inputs, out, frame=None, methods=METHODS, doppler="auto", **options):
    """Process recordings, and read the results back from the folder."""
    settings = Settings(methods=methods, doppler=doppler)
    run_batch(inputs, out, frame, settings=settings, workers=1, **options)
    return load_run(out, out.name)


def row(method="a", errors=0, mse_db=-20.0, frame=0, source="x.wav", bits=10_000, **more):
    """A decoded frame's row; keywords such as point_snr become point.snr."""
    figures = {"mse_db": mse_db, "decision_mse_db": mse_db, "snr_db": 25.0, "measured_doppler": 0.0}
    figures |= {"bits": bits, "bit_errors": errors, "ber": errors / bits if bits else np.nan}
    start = {"source": source, "frame": frame, "method": method, "start_s": 2.0 * (frame or 0)}
    more = {key.replace("point_", "point."): value for key, value in more.items()}
    return start | {"status": "ok", "pilot_ber": 0.0, "note": None} | figures | more


def lost(status, method="a", frame=None, **more):
    """The row of a frame or an input that gave no figures."""
    empty = ["mse_db", "decision_mse_db", "pilot_ber", "bits", "bit_errors", "ber", "snr_db"]
    return row(method, frame=frame, status=status, **more) | dict.fromkeys(empty, np.nan)


def stored(folder, rows):
    """A results folder that holds only frames.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    write_table(pd.DataFrame(rows), folder / "frames.csv")
    return folder


class Page(HTMLParser):
    """A report's ``tags`` with their attributes, its visible ``text``, and its plots' titles."""

    def __init__(self, path):
        super().__init__()
        self.tags, self._texts = [], []
        self.html = path.read_text(encoding="utf-8")
        self.feed(self.html)
        self.text = re.sub(r"\s+", " ", " ".join(self._texts))
        self.plots = [about["aria-label"] for _, about in self.tags if about.get("role") == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] != "style":
            self._texts.append(data)
