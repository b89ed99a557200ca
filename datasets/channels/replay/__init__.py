"""Replay of measured channels."""
