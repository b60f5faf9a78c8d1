"""The demo: a simulated field, the faults that a visitor puts on it, and one view of every area."""
