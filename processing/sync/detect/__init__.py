"""Detection: correlate with what is known of the frame, and turn the peaks into frames."""

from .correlator import Detector

__all__ = ["Detector"]
