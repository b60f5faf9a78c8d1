"""Topology and parameter errors: what is possible, and what users are told. `bad_data/search.py` finds them."""
