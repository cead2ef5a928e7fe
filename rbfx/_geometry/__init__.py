"""From a domain to nodes, and from nodes to a mesh. Nearly all of it is NumPy, on the host.

    domain  ──scatter_nodes──▶  Nodes  ──nodes.background()──▶  Mesh

A domain Ω is a membership test, with planes, spheres or triangles on which its boundary lies.
Its nodes are about h(x) apart, for a spacing h, and are all that collocation needs. The Galerkin
form also needs a mesh between them, which is made only when it is asked for.

    domains/   Shapes, their Boolean combinations, boundary representations, visibility.
    nodes/     `Nodes`, and how they are placed or read off a mesh.
    mesh/      `Mesh`, Delaunay triangulation with boundary recovery, curved edges.
    surface/   Nodes and cells on a surface.
    motion/    `Nodes.moved`: the same cells in other places.

Each of those opens with its method and its sources. They have these tools in common:

    creases    What counts as a crease, and how those of a mesh are marked.
    matrices   Inverses and determinants of order 1 to 3.
    vectors    Inner products, lengths, tangents.
    simplices  Facets, normals, Jacobians, point location.
    edges      Edges as keys that can be searched.
    incidence  Incidence matrices and connected components.
    proximity  Searches with k-d trees.
    box_tree   A bounding volume hierarchy.
    hull       The convex hull, as half-spaces.
    triangles  Rays and closest points among triangles.
    names      The names of boundaries.

`crs` stands apart: it has the coordinate reference systems of maps, for fits and their files.

Many relations are lists of pairs, kept as two arrays of equal length with singular names: `node`
and `patch` say that node `node[i]` lies on patch `patch[i]`.
"""
