"""Weights that several test files use."""

import libpysal


def lattice(side, transform="r", rook=False):
    w = libpysal.weights.lat2W(side, side, rook=rook)
    w.transform = transform
    return w.sparse
