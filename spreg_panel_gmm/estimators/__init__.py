"""One file a method: a function from a Panel and its options to a frozen Fit."""
