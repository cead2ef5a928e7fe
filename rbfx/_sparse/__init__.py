"""Sparse matrices as lineax operators, and the solution of A x = b with them.

JAX only multiplies by A. A solve is a call to the host, where SciPy assembles A and one of the
solvers below is set up, once for each distinct matrix. lineax differentiates it by solving again
with the same solver, since dx = A⁻¹(db − dA x).

Which solver takes which matrix (`factorisation.factorise`):

- A square, elliptic matrix with a wide graph, as from a large problem in 2-D or 3-D, goes to
  `Iterative`: GMRES with multigrid. That costs about nnz(A), and LU the cube of the width.
- Any other square matrix goes to `Direct`, as do most that serve many right-hand sides. If its
  separators are large and its unknowns have positions, the factors are `MultifrontalLU`, which
  leaves dense blocks to LAPACK. Otherwise they are `SuperLU`, which needs only the entries.
- A rectangular matrix of full rank goes to `NormalEquations`.

A square matrix first has its rows scaled to norm 1, and a solution counts only if its backward
error ‖b − A x‖ / (‖A‖‖x‖ + ‖b‖) is small. A singular square matrix is an error. After any other
failure a slower and safer solver is tried:

    multigrid → LU with pivots on or near the diagonal → SuperLU with partial pivoting
    normal equations → the augmented system

The modules, from the outside in:

- `operator`: the matrices; `hints`: what they know beyond their entries; `csr`: SciPy's form;
- `solver`: the lineax solver, which calls the host and takes the fallbacks; `cache`: its store;
- `factorisation`: the choice of a solver;
- `direct`, `iterative`, `least_squares`: the solvers; `accuracy`: their scaling and their test;
- `fields`: the scaling of a system's fields, which comes before that;
- `superlu`, and `multifrontal` with `symbolic` and `dissection`: the two kinds of LU factors;
- `multigrid`: its levels; `cycle`: its V-cycle; `passes`: the products and sweeps of that;
- `ordering`: the width of a graph, and an order that makes its matrix banded.

Sources:

- A. George, Nested dissection of a regular finite element mesh, SIAM J. Numer. Anal. 10 (1973).
- J. W. H. Liu, The multifrontal method for sparse matrix solution: theory and practice, SIAM
  Review 34 (1992).
- J. W. Ruge and K. Stüben, Algebraic multigrid, in Multigrid Methods, SIAM (1987).
- P. Vaněk, J. Mandel and M. Brezina, Algebraic multigrid by smoothed aggregation for second and
  fourth order elliptic problems, Computing 56 (1996).
- Å. Björck, Numerical Methods for Least Squares Problems, SIAM (1996).
"""
