"""RBF-FD: finite differences on scattered nodes, with weights from radial basis functions.

A linear operator L at a point x is a weighted sum over a *stencil* of n nearby nodes,

    (L u)(x) ≈ Σᵢ wᵢ u(xᵢ),

which is made exact for a kernel at each node and for the polynomials pₖ up to a degree:

    [ A   P ] [ w ]   [ L φ(ε‖x − xᵢ‖) ]      Aᵢⱼ = φ(ε‖xᵢ − xⱼ‖)
    [ Pᵀ  0 ] [ λ ] = [ L pₖ(x)        ]      Pᵢₖ = pₖ(xᵢ)

That matrix is called B throughout. A stencil's first node is its *centre*. A *ghost* is a node
outside the domain, which collocation adds for each node that has a flux condition.

Which nodes:
    trees.py        the k-d tree
    neighbours.py   nearest neighbours, with ties settled
    selection.py    the nearest by a metric, among those that filters admit
    unisolvence.py  whether they determine the polynomials, and wider stencils where they do not
    tracks.py       stencils from a thinned cloud, where the nodes lie on tracks
One stencil:
    system.py       B and its right-hand sides. Read this first
    solvers.py      the solve with B, and its condition
    halves.py       A, folded into half its entries
    blend.py        A for the default kernel, from the remainder of its Taylor series
    dominance.py    a correction to that kernel's weights, towards diagonal dominance
Many stencils:
    chunks.py       a function of one stencil, mapped over many
    weights.py      all steps in order: pick the nodes, choose ε (in `_shape`), solve, widen
    on_surfaces.py  those along a surface
    discretize.py   the public `discretize`

Sources: Fornberg and Flyer, A Primer on Radial Basis Functions with Applications to the
Geosciences (2015); Flyer, Fornberg, Bayona and Barnett, On the role of polynomials in RBF-FD
approximations: I. Interpolation and accuracy, J. Comput. Phys. 321 (2016).
"""
