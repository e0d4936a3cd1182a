"""From a nested diagram to one flat, checked and ordered model."""
