"""`solve`, `evolve` and `spectrum`, for the equations M·du/dt = A(u) + loads of either form.

    steady             `solve`: A(u) + loads = 0
    linear             If A is a matrix, by one sparse solve,
    defect_correction  or by several if it is ill conditioned
    newton             Otherwise by a damped Newton iteration,
    continuation       which brings the loads in by stages if it must
    deflation          Equations that leave a level or a rigid motion free

    transient          `evolve`
    running            From the discrete problem to its result
    choice             The solver and the adjoint, from what the user gave
    ode                The equations as an ODE, with the implicit step u = û + γ·M⁻¹(A(u) + loads)
    loads              The loads' integrals over each step, from their `load_signals`
    fronts             That step, where a latent heat or a conductivity jumps in u
    steppers           BDF2 and the midpoint rule on that step, for equal steps
    bdf2               BDF2 for any ODE, with `dense_newton`
    esdirk             The method for steps that change,
    step_control       their sizes,
    breaks             and the jumps of the data at which they stop
    time_tolerance     Repeating a run until its whole error is small enough
    transient_errors   The error in space and time, and nodes that reach a tolerance
    stepping           The run through diffrax, and the rates and fluxes at its results
    growth             A bound on u that only an unstable scheme passes

    eigen, pencil      `spectrum`: A u = λ M u
    eigen_derivatives  Those of λ and u

Derivatives never pass through an iteration. At a root they follow from the implicit function
theorem, at the cost of one more solve with the Jacobian.

Sources:
    Deuflhard, Newton Methods for Nonlinear Problems (2004).
    Hairer and Wanner, Solving Ordinary Differential Equations II (1996).
    Bochev and Lehoucq, On the finite element solution of the pure Neumann problem (2005).
    O'Callahan, A procedure for an improved reduced system (IRS) model (1989).
"""
