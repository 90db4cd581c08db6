import os
import subprocess
import sys

KERNEL = """
import os
from streamcast.decompose.compilation import kernel

FACTOR = float(os.environ.get("FACTOR", 2))

@kernel
def double(value: float) -> float:
    return FACTOR * value

print(double(21), sum(double.stats.cache_hits.values()))
"""


def run_kernel(folder, **environment):
    """Its answer, and how often it came from the cache."""
    script = folder / "kernel.py"
    if not script.exists():
        script.write_text(KERNEL)
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output([sys.executable, script], env=inherited | environment)
    return output.decode().split()


def test_compiled_code_is_cached_and_outlives_damage_to_the_cache(tmp_path):
    assert run_kernel(tmp_path) == ["42.0", "0"]
    assert run_kernel(tmp_path) == ["42.0", "1"]
    next(tmp_path.glob("__pycache__/*.nbi")).write_bytes(b"damaged")
    assert run_kernel(tmp_path) == ["42.0", "0"]


def test_a_constant_from_elsewhere_renews_the_cache(tmp_path):
    assert run_kernel(tmp_path) == ["42.0", "0"]
    assert run_kernel(tmp_path, FACTOR="3") == ["63.0", "0"]


def test_it_runs_with_nowhere_to_write(tmp_path):
    # A file in place of the folder stops root too, as permissions would not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    assert run_kernel(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["42.0", "0"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_kernels_compile_on_first_use_and_call_each_other(tmp_path):
    (tmp_path / "kernel.py").write_text("""
import sys
import numpy as np
from streamcast.decompose.compilation import Vector, kernel

@kernel
def double(value: float) -> float:
    return 2 * value

@kernel
def double_at(values: Vector, place: int) -> float:
    return double(values[place])

print("numba" in sys.modules, double_at(np.array([1.0, 21.0]), 1), len(double.signatures))
""")
    assert run_kernel(tmp_path) == ["False", "42.0", "1"]


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys
import streamcast.models.catalog
from streamcast.decompose.compilation import precompile
heavy = {"numba", "vmdpy", "PyEMD"}
print(sorted(heavy & set(sys.modules)))
precompile()
print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"[]", b"['numba']"]
