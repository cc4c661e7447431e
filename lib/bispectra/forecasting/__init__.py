"""Fisher matrices, and the optimisers that make a shape cheap (Sections IV to VI).

Section IV is `fisher`, with its two methods in `harmonic` and `position`. Section V is `optimizer`, and
Section VI is `forecasts`. The rest goes beyond the paper: `refinement` fits new ℓ-filters, `lensing_variance`
adds the variance from lensing, and `degeneracy` finds the shapes that cannot be fitted together.
"""
