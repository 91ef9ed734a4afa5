"""Models in the Systems Biology Markup Language."""
