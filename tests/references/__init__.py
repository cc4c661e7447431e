"""Skies and sums that are made by other means than the library's. The benchmarks use them too."""
