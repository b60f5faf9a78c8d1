"""Detecting and identifying bad data."""
