"""Whether the residuals behind robust and clustered errors support a test of some contrast.

A fit leaves a `Support`, which is small enough to save. Coefficients, effects, `test` and `predict`
all ask it about their contrasts, so they agree with each other under any reference level.
combining/support.py builds it, and docs/explanation/dependence.md has the method.
"""
