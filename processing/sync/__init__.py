"""Synchronisation: find each frame, measure its Doppler and timing, and cut its blocks."""
