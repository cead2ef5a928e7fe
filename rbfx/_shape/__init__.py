"""Choosing the shape parameter ε of each stencil.

A smaller ε makes the kernel φ(ε r) flatter and more accurate, until rounding takes over. How near
that is shows in the condition of the stencil's matrix, κ = ‖B‖_F ‖B⁻¹‖_F, which each solve gives.
For most kernels the aim is a κ within a *band*. For the blend it is the least error, with κ below
the band's top. choice.py takes each stencil through three steps:

                       Any kernel                        `SplineBlend()`
    1. A proposal      ε, from a rule or a network       ε and the spline's weight, from a network
    2. The guard       solve κ(ε) = the band's centre    raise the spline's weight
                       where κ is outside the band       where κ is above the band
    3. The back-off    raise ε                           raise the spline's weight
                       where the weights are unstable    where the weights are unstable

Choosing:
    choice.py             the three steps. Read this first
    band.py               the band, and κ in the flat limit
    rules.py, learned.py  step 1: the classical rules, and the networks' rule
    features.py           what a network sees of a stencil
    network.py            the network, and its stored form. The shipped ones are in networks/
    batch.py              stencils that can be solved again at another ε
    guard.py, valley.py   step 2: root-finding on κ(ε), and a scan where that fails
    backoff.py            step 3, and the blend's step 2
Training:
    training.py           `train`
    samples.py            the stencils to train on
    recipes.py            losses on κ
    error_recipe.py       the blend's loss, on the errors of the problems in training_problems.py
    descent.py            the optimiser's loop

Sources: Nassajian Mojarrad, Han Veiga, Hesthaven and Öffner, A new variable shape parameter
strategy for RBF approximation using neural networks (2023), which is "the paper"; Driscoll and
Fornberg, Interpolation in the limit of increasingly flat radial basis functions (2002).
"""
