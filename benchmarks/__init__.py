"""Every figure in the docs. Run one as `python -m benchmarks.NAME`."""

import os

# Times are for one core. This must come before numpy's import.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
