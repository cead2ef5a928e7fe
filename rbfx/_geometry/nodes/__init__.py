"""Nodes with named boundaries, and how they are placed.

For a spacing h(x), a curve gets ∫ ds / h nodes, and an area or a volume ρ ∫ dx / h^d, where
ρ = 2/√3 is the density of a triangular lattice. `scatter_nodes` works upwards in dimension, and
each stage keeps the nodes of those before it fixed:

1. Corners: a node at each end of every curve of the boundary.
2. Curves: nodes at equal steps of ∫ ds / h (`on_curves`).
3. Faces, in space (`on_faces`).
4. Boundary nodes that crowd each other are thinned out (`thinning`).
5. The interior.

Faces and the interior are filled alike (`fill`): *seeds* of the right density come from a lattice
or a 2^d-tree (`seeds`), and then relax under springs that only push,

    xᵢ ← xᵢ + k Σⱼ max(ℓᵢⱼ − |xᵢ − xⱼ|, 0) (xᵢ − xⱼ) / |xᵢ − xⱼ|,    ℓᵢⱼ = 1.35 (hᵢ + hⱼ) / 2.

    nodes             `Nodes` and `Boundary`.
    spacing           h(x).
    scatter           `scatter_nodes`, with `boundary_nodes` for stages 1 to 3.
    grid              `grid_nodes`.
    refined           Nodes at the vertices of a refined mesh.
    found             What is remembered about a set of nodes.
    from_mesh         Nodes at the vertices of a mesh.
    period, periodic  Periodic boxes.
    undeclared        Finds a boundary that bare nodes have and do not declare.
    reentrant         Finds their re-entrant corners.

Sources:
    Persson and Strang, "A simple mesh generator in MATLAB", SIAM Review 46 (2004), for the springs.
    Max, "Weights for computing vertex normals from facet normals", Journal of Graphics Tools 4
    (1999), for the normals of a mesh's nodes.
"""
