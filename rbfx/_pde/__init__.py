"""Steady and time-dependent PDEs of second order.

A problem is an operator L, a source f and a condition on each boundary. Either form turns it into

    M du/dt = A(u) + loads

for a vector u of values at the *dofs*: the nodes, and then any ghosts or further Lagrange points.
The entries of u that have a Dirichlet value are given, and the others are the *unknowns*. `solve`
finds a root of the right side, in which its source has a minus sign, `evolve` integrates it, and
`spectrum` solves A u = λ M u.

    problem/        What the user states, checked: conditions, sources, coefficients
    forms           Which form runs. Nothing else chooses
    collocation/    The strong form: RBF-FD weights for L at each node
    galerkin/       The weak form: finite elements, with values from RBF stencils
    adaptation/     Its mesh, where the data jump or peak between the nodes
    space           What geometry decides in either form, and its cache
    equations       M, A and the loads, as the solvers see them
    discrete        Those equations with their data
    solvers/        `solve`, `evolve` and `spectrum`
    tolerance/      Refining the nodes until their error is small enough
    solution        Their results, which `evaluation`, `integrals` and `estimate` serve
    results         Making those from a solver's vector
    by_region       Reading a function that differs by region off a result
    recovered_flux  The flux of a collocated solution
    null_space      Levels and rigid motions that a problem may leave free
    panels          Integrals in one variable, across jumps and peaks
    events          When a function of time switches or peaks
    python_times    The same for one that JAX cannot trace
    primitives      ∫ f du between two fields, on such panels
    topology        The mesh and the corners of a set of nodes, found once

Concrete arrays stay in NumPy, since JAX would compile each operation for each new size. Hence
`namespace`, where the same formula must also pass through `jit` and `grad`.

Sources:
    Fornberg and Flyer, A Primer on Radial Basis Functions with Applications to the Geosciences
    (2015), for RBF-FD. Each subpackage names its own.
"""
