"""Fitting the mesh to the data, so that they are integrated and not sampled.

Quadrature is right in a cell where the data are nearly polynomials, and so is the space. A
coefficient or a load f that is a function is therefore compared with a cubic p in each cell:

    error = Σ ∫ |f − p| / ∫ |f|,        summed over the cells where p fits badly.

    repeat, in `adapt`:
        cut the cells along the jumps of f                        `cutting`
        estimate that error, and stop if it is small              `survey`
        undo the cuts, and bisect the cells that hold most of it  `subdivision`

Cuts make slivers, so each round makes them afresh, and only well-shaped cells are bisected. The new
vertices are no nodes. The space is enriched around them.

    signals, problem_signals    A user's function in one form, and those of a problem
    indicators                  Each cell's part in the error, over space and time
    simplices                   Curved cells and facets
    jumps                       Where an edge crosses a jump, and the normal there
    planes                      Flat faces, whose cuts keep corners sharp
    bending                     Arcs along a curved jump
    problem                     The mesh for a problem, or that of a space that was given
    initial                     The local means of a rough initial value

Sources:
    Rivara, Mesh refinement processes based on the generalized bisection of simplices (1984).
    Dörfler, A convergent adaptive algorithm for Poisson's equation (1996).
"""
