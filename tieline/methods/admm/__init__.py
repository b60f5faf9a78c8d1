"""The alternating direction method of multipliers (Kekatos and Giannakis, 2013). Its update is in `consensus`."""
