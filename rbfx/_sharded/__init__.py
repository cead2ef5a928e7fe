"""Stencils, queries and sparse solves, spread over JAX's devices and processes.

Every process runs the same program on the same input. Its devices hold only their own rows, though
in the weak form each process first assembles the whole matrix. Stencils and queries are
independent, so each device takes an equal run of the rows.

A solve of A x = b is by domain decomposition. The unknowns are put in the order of a k-d tree, so
that each device's run of them, its *subdomain*, is compact in space. The *halo* of a subdomain is
the other unknowns that its rows read. GMRES runs on M⁻¹A x = M⁻¹b, where z = M⁻¹r has two levels:

    z₀ = P (PᵀAP)⁺ Pᵀ r                    a coarse correction, which carries the error far
    z = z₀ + Σᵢ R̃ᵢᵀ Aᵢ⁻¹ Rᵢ (r − A z₀)      restricted additive Schwarz

Rᵢ picks subdomain i with its halo, Aᵢ = Rᵢ A Rᵢᵀ is solved by `_sparse`, and R̃ᵢᵀ keeps the result
in the subdomain alone. The columns of P are a smooth partition of unity. Devices exchange only
halos, the coarse residual, and inner products.

- `devices`: arrays whose rows are dealt out to devices;
- `rowwise`: `discretize_sharded` and `evaluate_sharded`; `matrix`: the operator of the first;
- `pde`: `solve_sharded`, from a problem to rows of A; `collocated`: only a process's own;
- `subdomains`: from rows to each device's arrays; `coarse`: P;
- `schwarz`: the preconditioner and GMRES.

Sources:

- X.-C. Cai and M. Sarkis, A restricted additive Schwarz preconditioner for general sparse linear
  systems, SIAM J. Sci. Comput. 21 (1999).
- Y. Saad and M. H. Schultz, GMRES: a generalized minimal residual algorithm for solving
  nonsymmetric linear systems, SIAM J. Sci. Stat. Comput. 7 (1986).
"""
