"""The weak form: finite elements whose values between the nodes come from RBF stencils.

Every operator is ∇·F + S, with a flux F and a source S that depend on (x, u, ∇u). For every test
function v that is 0 on the Dirichlet boundary,

    ∫ v·m·∂u/∂t = ∫ v·(S + f) − ∫ ∇v·F + ∮ v·(n·F),

with a mass m and a given source f.

u and v are Lagrange polynomials on the cells of a mesh. Most of their Lagrange points are not
unknowns: the *prolongation* E interpolates them from the *dofs*, which are the nodes and a few
points more. If K is the matrix of the finite elements, that of the method is Eᵀ K E. The space
holds the constants, so flux is conserved, and pure diffusion has a symmetric matrix with no
growing mode, whatever the RBF weights are.

The space, which is planned once, in NumPy. Where the data are rough its mesh is from `adaptation`:

    lagrange, quadrature      The reference cell, and integration through its map
    curved_cells, elements    Lagrange points on the mesh
    materials, stencils       Singular corners, and the nodes that each vertex interpolates
    tiles, regression         The weights of those stencils
    dofs, prolongation        The unknowns, and E
    traces, locate            Interpolation along a boundary, and at any point
    space                     All of these, as a `GalerkinSpace`
    moved                     That space on moved nodes
    surface, surface_locator  That on a surface

A problem in that space. Each matrix is built from the `Jacobian` of (S, F) in (u, ∇u):

    element_matrices          From a Jacobian to the matrix of each cell or facet
    linear_form               The Jacobian of a linear operator, read once from its coefficients
    nonlinear_form            That of an `Equation`, by automatic differentiation
    nonlinear_assembly        Tracing the user's functions, and placing them on the mesh
    capacity, kirchhoff       A mass that varies, and a conductivity that jumps in u
    outer_factors             Dividing an `Equation` by a factor outside it
    systems, locking          What a system's principal part asks of its elements
    linearisation             A linear problem with the same solution, for the error estimate
    boundary_data             Where the conditions' values are read
    boundary_terms            n·F under each kind of condition
    stabilisation, outflow    Advection, pressures and boundary layers
    assembly                  From an operator and its conditions to the equations
    equations, matrix         The residual, and Eᵀ K E
    triple_product            That as a sparse matrix
    consistent_flux           The flux through each boundary
    null_space                What the equations leave undetermined
    data_errors               How far from balance their quadrature may leave the loads
    point_sources             Dirac's delta at the quadrature points
    problem                   All of these, as a `DiscreteProblem`

Its solution:

    evaluation                Values and gradients at any point
    dilatation                The ∇·u from which rubber's stress is read
    richer                    Plain elements of one degree more, by which errors are measured
    record                    What a result keeps, and the same problem in that space

A problem's arrays may be concrete or traced, hence `namespace`. Concrete ones stay in NumPy, since
JAX would compile each operation for each new mesh.

A Dirichlet value enters by condensation. `boundary_data` reads it at the Dirichlet dofs, the
residual is evaluated with it in place, and only the rows and columns of the other dofs are solved.

Sources:
    Ern and Guermond, Theory and Practice of Finite Elements (2004).
    Melenk and Babuška, The partition of unity finite element method (1996), for the blend in E.
    Braack and Burman, Local projection stabilization for the Oseen problem (2006).
    Dohrmann and Bochev, A stabilized finite element method for the Stokes problem based on
    polynomial pressure projections (2004).
    Hughes, Engel, Mazzei and Larson, The continuous Galerkin method is locally conservative
    (2000), for the consistent flux.
"""
