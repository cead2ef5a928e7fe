"""The weak form: polynomials on background cells, whose values come from RBF stencils."""
