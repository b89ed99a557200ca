"""Error-rate curves: a campaign's points, simulated in memory until each has enough errors."""

from .plots import plot_curve
from .run import curve

__all__ = ["curve", "plot_curve"]
