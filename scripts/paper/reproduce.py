"""Reproduce the tables and figures of the paper, and set each cell beside the published one.

F. Nassajian Mojarrad, M. Han Veiga, J. S. Hesthaven and P. Öffner, "A new variable shape
parameter strategy for RBF approximation using neural networks".

A second run into the same folder adds its cells to those already there.
"""

import sys

import jax
from reproduction.run import main

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(description=__doc__))
