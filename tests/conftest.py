import os

# As the command does: the matrices are small, and test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_xdist_auto_num_workers():
    """Many tests wait for a broker or a clock, so two workers can share a core."""
    return min(2 * (os.cpu_count() or 1), 8)


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time of day, and every worker must collect the same names."""
    return argname if isinstance(val, bytes) else None
