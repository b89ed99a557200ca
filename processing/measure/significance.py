"""Which cells of a map of power against Doppler and delay hold more than noise.

A specular path fills one cell, a fading one a column, and reverberation a row that may lie below
the noise in every cell. So boxes of growing size are tested in turn, each at a constant false-alarm
rate and without the cells that a smaller one has already claimed.
"""

import numpy as np
from scipy import ndimage

from ..dsp.arrays import Level
from ..dsp.thresholds import exceeded

# Cells along Doppler and along delay. Those along delay come first, so that still reverberation
# is claimed before a box that is tall could spread it over Doppler.
_BOXES = ((1, 1), (1, 9), (1, 65), (5, 3), (9, 17), (17, 129))
# The chance that a box of one size raises a false alarm anywhere in the map. One false cell far
# from the paths would widen a spread, so it is small.
_FALSE_ALARM = 3e-3


def significant_power(ratios: Level, independent: tuple[float, float]) -> Level:
    """[Doppler, delay] each cell's expected power over the noise's, or 0 if it may be noise.

    ``ratios`` are powers over the noise's mean. Along each axis, the noise has so many
    ``independent`` values a cell.
    """
    found, left = np.zeros_like(ratios), ratios.copy()
    for box in _BOXES:
        size = np.minimum(box, ratios.shape)
        looks = float(np.prod(np.maximum(size * independent, 1)))
        means = ndimage.uniform_filter(left, tuple(size), mode="constant", cval=1)
        new = (means > exceeded(_FALSE_ALARM * looks**0.5 / ratios.size, looks)) & (found == 0)
        found[new], left[new] = means[new] - 1, 1
    return found
