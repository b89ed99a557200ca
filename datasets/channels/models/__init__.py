"""Propagation models: listed paths, shallow water, a tank, and BELLHOP arrivals."""
