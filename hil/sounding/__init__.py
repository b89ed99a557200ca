"""``tankbench sound``: a tank's echoes, response, noise and linearity, before a campaign."""
