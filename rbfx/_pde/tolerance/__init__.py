"""Nodes that reach a tolerance, which bounds the largest error over the largest value.

    repeat, in `loop`:
        solve on the nodes, for u
        solve in a richer space on the same mesh, for u⁺, and stop if max |u⁺ − u| is small
        find η = max |u⁺ − I u⁺| in each cell, with I the interpolation in u's space   `comparison`
        bisect cells until η ∝ hᵖ predicts an error within the tolerance               `marking`

The difference tells how large the error is, wherever it comes from: the data and the curved cells
are read afresh for u⁺. η tells where it is made, since it does not spread as the error does.
The vertices that bisection adds are nodes, and the earlier nodes keep their rows.

Each solver makes its own `Comparison`, as `solvers.steady` does from 1.5 max |u⁺ − u|. The package
`adaptation` differs in that it judges the data before any solve, and adds no nodes.

    start    The first nodes in a domain

Sources:
    Bank and Smith, A posteriori error estimates based on hierarchical bases (1993).
    Demkowicz, Computing with hp-Adaptive Finite Elements (2006), for the reference solution.
"""
