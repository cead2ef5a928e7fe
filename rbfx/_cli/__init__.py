"""The `rbfx` command: from a table of measurements to a curve, a map or a grid.

A run checks its options, reads its tables, fits, evaluates and writes, in that order, so whatever
can be refused is refused before the long work. JAX is imported late, and no file is replaced until
all of them are complete.

app                           The entry point, and the one place that reports a failure
interpolate, evaluate, train  The commands
options                       The options that they have in common
inputs, roles                 The tables, and which of their columns are coordinates and values
systems                       Which coordinate system each table is in
drift, statistics             Covariates; the options that add bands
messages                      The library's errors, in the command's words
queries                       Where to evaluate
outputs, residuals            The files that are written
pictures, maps                `--plot`. These import matplotlib, so they are loaded on demand
runtime                       JAX's settings
"""

from .app import main as main
