"""Runs in one process that are watched round by round: to compare methods, and to see what an area discloses."""
