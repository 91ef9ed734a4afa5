"""Means, quantiles and distances of weighted nodes."""
