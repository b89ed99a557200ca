"""Telling a drive monitor from the hydrophones that were recorded beside it.

A monitor is a cable: it has one path, arrives first, and has next to no noise. Combined as a
hydrophone, it would hide every error that the water makes.
"""

import math

import numpy as np

from ..blocks import resolution_s
from ..dsp.thresholds import path_power
from ..reception import Hydrophone, Reception

_PULSE = 4  # in 1/B: one path, with the ringing of an amplifier
_NO_ECHOES, _ECHOES = 0.01, 0.05  # of the power, outside that pulse
_LEAST_SNR_DB = 30.0  # an 8-bit digitizer gives a cable more than this
# By how much its SNR leads that of the water: if the water has echoes, and if it has none. The
# hydrophones of one array differ by less. Monitors of voltage and current lie within the second.
_LEAD_DB, _PLAIN_LEAD_DB = 6.0, 20.0


def _echo_share(one: Hydrophone, reach_s: float) -> float:
    powers = path_power(one.profile)
    return float(powers[np.abs(one.delays_s) > reach_s].sum() / powers.sum())


def drive_monitors(reception: Reception) -> tuple[int, ...]:
    """The channels that look like a cable where the others do not, or hear nothing."""
    heard, reach_s = reception.hydrophones, _PULSE * resolution_s(reception.frame)
    snrs_db = {one.number: 10 * math.log10(one.snr) if one.snr > 0 else -math.inf for one in heard}
    least_db = max(_LEAST_SNR_DB, max(snrs_db.values()) - _PLAIN_LEAD_DB)
    if len(heard) + len(reception.dead) < 2 or (
        not reception.frame.has_preamble and len(heard) < 2
    ):
        return ()
    clear = [one for one in heard if snrs_db[one.number] >= least_db]
    cables = [one for one in clear if _echo_share(one, reach_s) < _NO_ECHOES]
    numbers = tuple(one.number for one in cables)
    if not cables or (len(cables) == len(heard) and not reception.dead):
        return ()
    level_db, start_s = min(snrs_db[n] for n in numbers), max(one.start_s for one in cables)
    for water in (one for one in heard if one.number not in numbers):
        lead_db, later_s = level_db - snrs_db[water.number], water.start_s - start_s
        echoes = _echo_share(water, reach_s) > _ECHOES
        needed_db = (0.0 if later_s > reach_s else _LEAD_DB) if echoes else _PLAIN_LEAD_DB
        if lead_db < needed_db or later_s < -reach_s:
            return ()
    return numbers
