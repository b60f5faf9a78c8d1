"""Topology and parameter errors. `pipeline/model_error_search.py` tries out what is suspected here."""
