"""One way of fitting a model per file."""
