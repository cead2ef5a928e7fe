"""Nodes on a surface in space, or on a curve in the plane, with the cells between them.

Near a node the surface is the graph of a height z(t) over its tangent plane. A polynomial that is
fitted to the neighbours' heights gives the normal and the curvatures, and its residual says whether
the nodes *resolve* the surface there. Between resolved nodes the edges bend with the surface. All
others stay straight, which keeps creases sharp, and is safe on coarse or rough models.

    heights           Those fits, and the smoothing of noisy points
    reconstruction    Cells for bare points, with `repair` for where the points disagree
    cells             Welding, checking and orienting cells
    nodes             `SurfaceNodes`

Sources:
    Cazals and Pouget, Estimating differential quantities using polynomial fitting of osculating
    jets (2005).
    Boltcheva and Lévy, Surface reconstruction by computing restricted Voronoi cells in parallel
    (2017).
"""
