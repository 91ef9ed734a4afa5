"""From normal scores to observed paths: the layer under every question."""
