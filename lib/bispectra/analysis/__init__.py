"""The analyst's recipe, which goes beyond the paper: from a map and a list of shapes to a checked result."""
