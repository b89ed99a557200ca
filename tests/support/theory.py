"""Textbook bit error rates in white noise, and the campaigns that should meet them."""

import numpy as np
from scipy import optimize, special

WHITE_NOISE = {"model": "paths", "delays_s": [0], "gains": [1]}
QPSK = {"scheme": "coherent", "constellation": "qpsk", "pilot_spacing": 8}
K7 = {"type": "convolutional", "generators": ["171", "133"], "terminated": True}
# The information bits in the error events of each weight, for the code (171, 133), as published
# with scikit-dsp-comm's fec_conv.conv_Pb_bound and in IT++'s test of its convolutional coder.
K7_SPECTRUM = {10: 36, 12: 211, 14: 1404, 16: 11633, 18: 77433}


def differential_bpsk(ebn0):
    return np.exp(-ebn0) / 2


def coherent_qpsk(ebn0):
    return special.erfc(np.sqrt(ebn0)) / 2


def k7_union_bound(ebn0):
    """For soft decisions at rate 1/2. It is close from about 3 dB up."""
    return sum(bits * coherent_qpsk(weight * ebn0 / 2) for weight, bits in K7_SPECTRUM.items())


def loss_db(theory, ebn0_db, ber):
    """How much less Eb/N0 ``theory`` needs for the same ``ber``."""
    return ebn0_db - optimize.brentq(lambda db: theory(10 ** (db / 10)) - ber, -10, 20)
