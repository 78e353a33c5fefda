"""One adapter per kind of sampler."""
