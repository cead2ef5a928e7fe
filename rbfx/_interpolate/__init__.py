"""Interpolation and smoothing of scattered data.

One fit, to nodes xᵢ with values y and smoothing Λ = diag(λᵢ), is

    s(x) = Σᵢ cᵢ φ(ε ‖(x − xᵢ) A‖) + p(x),    (Φ + Λ) c + P b = y,    Pᵀ c = 0,

with a polynomial p of coefficients b, and an anisotropy matrix A. The interpolant is a stack of
levels: local fits of high order, local fits of low order, and one global fit, the coarse level.
A level of local fits sⱼ has a partition of unity wⱼ and blending weights τⱼ in [0, 1], and gives

    Σⱼ wⱼ(x) [τⱼ sⱼ(x) + (1 − τⱼ) · (the level below)(x)].

Leave-one-out errors, eᵢ = cᵢ / (M⁻¹)ᵢᵢ for the system's matrix M, decide τ and the kernel of the
lower levels. With `smoothing="auto"`, they and the restricted likelihood choose φ, ε, A and λ.

The modules, with the field's word where theirs differs:

The call
    api, arguments, coordinates  `interpolate`, and the checks of its input
    advice, description          Its warnings, and `summary`
    interpolant, surface         The result, and one part of it as a function of a point
Geometry
    frame, hull, reach, limits   Scaled coordinates; what happens `outside`; `bounds`
    pooling, readings            Replicates, and what they say about the noise
    methods, cover, members      The patches, their partition of unity, and their nodes
    locators                     The patches that hold a query
The levels
    plans, plain, levels         Which levels a fit has, and their blend
    fits, stability              The local systems, and keeping those of a given basis bounded
    trust                        The high-order level, and its blending weights τ
    tame, blends                 The kernel of the low-order level
    backdrop                     The coarse level. Its `Variogram.turn` is A
`smoothing="auto"`
    auto, trials, scoring        The search, the subsets that it fits, and the score
    anisotropy, blunders         The choice of A; outliers
Queries and errors
    evaluation, runs, far_field  Few or traced queries; many; the coarse level on a dense grid
    validation, uncertainty      Leave-one-out errors; `std`

Sources:
    H. Wendland, Scattered Data Approximation, Cambridge University Press, 2005.
    S. Rippa, "An algorithm for selecting a good value for the parameter c in radial basis function
    interpolation", Advances in Computational Mathematics 11, 1999.
    M. L. Stein, Interpolation of Spatial Data: Some Theory for Kriging, Springer, 1999.
"""
