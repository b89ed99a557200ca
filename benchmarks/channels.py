"""CPU time for one paper frame at 192 kS/s through each kind of channel."""

import time
from typing import Any

import numpy as np

from tankbench.datasets.channels import channel_from_table
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

RATE_HZ = 192_000
TABLES: list[dict[str, Any]] = [
    {},
    {"doppler": 3e-4},
    {"doppler": 3e-4, "path_dopplers": [0, 1e-4, -1e-4, 5e-5]},
    {"model": "tank", "wall_loss_db": 0.5},
    {"model": "paper"},
    {"model": "shallow-water"},
    {"model": "shallow-water", "bottom_speed_m_s": 1700},
]


def main() -> None:
    frame = Frame(seed=1)
    waveform = transmit(frame, RATE_HZ)
    for table in TABLES:
        channel, times_s = channel_from_table(table), []
        for seed in range(9):
            start_s = time.process_time()
            channel.apply(waveform, RATE_HZ, frame, np.random.default_rng(seed), lead_s=0.1)
            times_s.append(time.process_time() - start_s)
        print(f"{np.median(times_s) * 1e3:6.0f} ms  {table}")


if __name__ == "__main__":
    main()
