"""CGMES models: what must be put right before pypowsybl reads one, and after."""
