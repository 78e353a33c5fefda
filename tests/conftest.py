import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seed_what_has_no_seed(request, monkeypatch):
    """A generator that is made without a seed gets one from the test's name, so runs repeat."""
    make, seeds = (
        np.random.default_rng,
        np.random.SeedSequence(zlib.crc32(request.node.name.encode())),
    )
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: make(seeds.spawn(1)[0] if seed is None else seed),
    )
