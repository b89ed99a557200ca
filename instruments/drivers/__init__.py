"""VISA drivers."""
