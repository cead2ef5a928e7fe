"""Moving nodes, with the same cells and stencils: x ↦ x + d(x).

A motion that is given on the boundary and the interfaces spreads inside as a cubic spline,

    d(x) = Σᵢ wᵢ |x − xᵢ|³ + a + B x,

whose centres xᵢ are *controls*: the vertices there, and the middles of their edges. It reproduces
any affine motion. Where only the surface is given, a control may slide along it. So a first spline
meets the normal parts of the motion, and only leans towards the tangential ones, which leaves it
the least bending. Newton's method brings its controls back onto the moved surfaces.

    controls    The controls, with the patches that each must stay on
    splines     Fitting and evaluating d
    moved       `Nodes.moved`, and its checks

Source: de Boer, van der Schoot and Bijl, Mesh deformation based on radial basis function
interpolation (2007).
"""
