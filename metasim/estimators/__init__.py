"""A file for each method: options and a data set in, a fit out."""
