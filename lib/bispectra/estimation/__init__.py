"""From a map to f_NL, and from f_NL to a map (Sections VII, IX and X).

Start at estimator.py, which says where each part of the estimator is computed.
"""
