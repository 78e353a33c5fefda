"""The independent pieces that every model is a tensor product of."""
