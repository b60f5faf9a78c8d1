"""CGMES, XIIDM and UCTE grids, which pypowsybl reads and this package converts."""
