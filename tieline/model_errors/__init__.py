"""Topology and parameter errors."""
