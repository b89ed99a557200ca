"""A campaign's levels against the emulator's truth. The target is 0.5 dB.

    python benchmarks/levels.py [--repeats 4]

The paper's frame goes through emulated instruments, three channel models and a Doppler of 2e-3.
The figures are the largest errors in dB. The measured noise rightly includes the digitizer's own,
which the truth leaves out, and which takes over at a high SNR.
"""

import argparse
import math
import tempfile
from collections import defaultdict

from tankbench.datasets.formats import open_recording
from tankbench.hil.campaign import run_campaign
from tankbench.hil.readings import capture_columns

SENSITIVITY_DB, GAIN_DB = -200, 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=4)
    campaign = {
        "campaign": {"repeats": parser.parse_args().repeats},
        "bench": {"generator": "emulated:33522B", "digitizer": "emulated:MSO54"},
        "channel": {"doppler": 2e-3},
        "calibration": {"sensitivity_db": SENSITIVITY_DB, "gain_db": GAIN_DB},
        "sweep": {
            "channel.model": ["four-path", "shallow-water", "tank"],
            "channel.snr_db": [-5, 0, 5, 15, 25, 35, 45],
        },
    }
    errors: dict[tuple[int, str], list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as out:
        for path in run_campaign(campaign, out, process=False).captures:
            with open_recording(path) as capture:
                about = capture.metadata
            found, truth = capture_columns(about), about["truth"]
            for name, volts in [("level", truth["signal_rms"][0]), ("noise", truth["noise_rms"])]:
                true_db = 20 * math.log10(volts) - SENSITIVITY_DB - GAIN_DB
                error_db = float(found[f"hydrophone1.{name}_db_upa"]) - true_db
                errors[about["point"]["channel.snr_db"], name].append(error_db)
    for (snr_db, name), values in errors.items():
        print(f"SNR {snr_db:3} dB, {name}: {max(values, key=abs):+.2f} dB, of {len(values)} shots")


if __name__ == "__main__":
    main()
