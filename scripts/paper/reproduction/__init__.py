"""The experiments of the paper, written on the public API of rbfx alone."""
