"""Interpolation and smoothing of scattered data, by one statistical model.

A reading is a plane, plus a random field with the variogram γ, plus noise. The best linear
prediction from readings y at nodes xᵢ, with the noise's variances Λ = diag(λᵢ), is the RBF fit

    s(x) = Σᵢ cᵢ φ(ε ‖(x − xᵢ) A‖) + p(x),    (Φ + Λ) c + P b = y,    Pᵀ c = 0,

with the kernel φ = −γ. One likelihood estimates γ, the anisotropy A and the noise. The same
systems give leave-one-out errors, and the kriging variance that `std` scales by them. Many nodes
are fitted in patches, which a partition of unity blends. Where exact values are smooth, local fits
of high order with the learned ε lie over the kriging.

The call
    api, arguments, coordinates, queries    `interpolate`, and the checks of its input
    interpolant, state, record, refitting   The result; its fields; `with_values`
    extra_data, labels                      Checks of covariates, slopes and periods; xarray
    advice, description                     Its warnings, and `summary`
The rows
    screening, marks, outliers, bumps       Gaps, marks and suspect readings, column by column
    quick_kriging                           A judge of values that needs no estimate
    frame, readings, replicates, bins       From rows to nodes
The model
    covariance, parameters                  The family of variograms, and its prior
    blocks, likelihood                      Vecchia's likelihood
    estimation, scoring, local_shape        Its maximum; each patch's step from there
    whitened, drift                         Generalised least squares, for covariates
    transform, skewness                     ln(y + c), and the choice of c
The plan
    parts, automatic, plain                 Which entries are fitted together, and with what layers
    kriging, thin_plate, high_order         The layers of the model, of a given smoothing, and of ε
    stated, stability                       Those of a user's basis
    methods, cover, members, locators       The patches, their nodes, and those at a query
    derivative_data, hermite, hermite_layer Slopes as data, and fields with no divergence
The fit
    fits, layers, levels, surface           From one system to a function of a point
    moving                                  The same on moved points
    hull, reach, limits                     What happens `outside`; `bounds`
    evaluation, runs                        Few or traced queries; many
    prediction, isosurface                  With the drift and the transform; a level set
Its errors
    diagnostics, validation                 Leave-one-out errors
    variances, uncertainty                  `std`
    distribution, joint                     Quantiles and probabilities; their public side
    correlation, waves                      Covariances, averages and simulations

Sources:
    H. Wendland, Scattered Data Approximation, Cambridge University Press, 2005.
    S. Rippa, "An algorithm for selecting a good value for the parameter c in radial basis function
    interpolation", Advances in Computational Mathematics 11, 1999.
    M. L. Stein, Interpolation of Spatial Data: Some Theory for Kriging, Springer, 1999.
"""
