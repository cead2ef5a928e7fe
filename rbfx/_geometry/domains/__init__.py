"""Domains with named boundaries, and their boundary representations.

A domain is constructive solid geometry: simple shapes under −, ∪ and ∩. It answers one
question, which material m(x) is at a point, with m = `OUTSIDE` beyond it. Its boundary is found by
generate and test. Every face of every shape is a candidate *patch*, and a point x of a patch with
normal n is on the boundary or on an interface exactly where

    m(x − δ n) ≠ m(x + δ n),    for δ a few times the rounding error.

So faces that touch inside a union, or are cut away, vanish with no special case. A closed surface
of triangles gives the same representation, with patches between its feature edges.

    domain          `AbstractDomain` and its Boolean combinations.
    shapes, polygon `Box`, `Ball`, `Polygon`.
    sweeps, placed  `extrude`, `revolve`, `Cylinder`; rigid motions.
    parameters      The numbers of a shape, which may be traced.
    regions         `Regions`: several materials.
    closed_surface  The inside of a surface of triangles.
    faceted_booleans, faceted_regions
                    Its combinations with other domains.
    patches         Planes, spheres, and lines and circles turned about an axis.
    curves          Segments and circles, and where they meet patches.
    intersections   Where two patches meet in space, with `marching`.
    brep            The boundary representation: what nodes and meshes ask of a boundary.
    shape_brep      That of combined shapes.
    faceted_brep    That of a closed surface, with `feature_edges`.
    visibility      Which nodes may be in one stencil, with `obstacles`.

Sources:
    Requicha and Voelcker, "Boolean operations in solid modeling: boundary evaluation and merging
    algorithms", Proceedings of the IEEE 73 (1985).
    Belytschko, Lu and Gu, "Element-free Galerkin methods", International Journal for Numerical
    Methods in Engineering 37 (1994), for the visibility criterion.
"""
