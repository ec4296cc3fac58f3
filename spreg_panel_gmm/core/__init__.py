"""The numerical engine: arrays only, with no names and no printing.

A *column* is one variable of a panel, an (N, T) array with a row per unit.
A cross-section has T = 1.
"""
