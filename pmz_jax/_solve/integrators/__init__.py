"""The loops that carry a batch of paths over its span."""
