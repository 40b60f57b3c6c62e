import os

import pytest

# The suite's time is nearly all compilation. Set XLA_FLAGS="" to test the optimised code.
QUICK = (
    "--xla_backend_optimization_level=0",
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or its idle threads spin on the workers' cores
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="session")
def shared_programs(tmp_path_factory):
    """Workers and commands share what they compile, away from the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("AOII_CACHE_DIR", str(base / "programs"))


@pytest.fixture
def x64():
    from aoii_jax._numerics.settings import enable_x64

    with enable_x64():
        yield
