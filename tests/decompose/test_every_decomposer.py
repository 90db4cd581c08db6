"""The checks that every decomposer passes."""

import numpy as np
import pytest

from streamcast.decompose.emd import Ceemdan, Emd, Feemd
from streamcast.decompose.interface import LinearDecomposer, SplitFirst, Whole
from streamcast.decompose.ssa import DominantParts, Ssa
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wavelets import Dwt, Wpd
from streamcast.errors import NumericalError
from tests.support import farm

DECOMPOSERS = {
    "emd": Emd(),
    "emd-reference": Emd(backend="reference"),
    "vmd": Vmd(),
    "vmd-dual-ascent": Vmd(tau=1),
    "vmd-reference": Vmd(4, backend="reference"),
    "ssa": Ssa(),
    "dwt": Dwt(),
    "dwt-inexact-wavelet": Dwt(3, "dmey"),
    "wpd": Wpd(),
    "feemd": Feemd(trials=5),
    "ceemdan": Ceemdan(trials=4),
    "whole": Whole(),
    "split-first": SplitFirst(Emd(4), Vmd(3)),
    "dominant-parts": DominantParts(Vmd(4), embedding=20, rank=4),
}
POWER = farm.power_kw(2) / farm.CAPACITY_KW
SIGNALS = {
    "power": POWER,
    "kilowatts": POWER * farm.CAPACITY_KW,
    "calm": POWER * 1e-7,
    "odd": POWER[:201],
    "zeros": np.zeros(100),
    "constant": np.full(101, 0.7),
    "plateaus": POWER.clip(0.2, 0.35),
    "step": np.repeat([0.0, 1.0], 50),
    "spike": np.eye(99)[-1],
    "ramp": np.linspace(0, 1, 64),
    "alternating": np.tile([0.0, 1.0], 30),
    "integers": np.arange(50) % 7,
    **{f"{length}-samples": POWER[:length] for length in (1, 2, 3, 5, 9)},
}
LINEAR = [name for name, each in DECOMPOSERS.items() if isinstance(each, LinearDecomposer)]


@pytest.fixture(params=DECOMPOSERS)
def decomposer(request):
    return DECOMPOSERS[request.param]


@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
def test_a_fixed_number_of_bounded_components_sums_to_the_input(decomposer, signal):
    rows = decomposer.decompose(signal)
    size = np.abs(signal).max()
    assert rows.shape == (decomposer.components, len(signal))
    assert np.abs(rows.sum(axis=0) - signal).max() <= 1e-12 * size
    assert np.abs(rows).max() <= 5 * size


def test_the_input_is_untouched_and_not_shared(decomposer):
    signal = POWER[:100].copy()
    decomposer.decompose(signal)[:] = 0
    assert np.array_equal(signal, POWER[:100])


def test_a_read_only_strided_view_gives_the_same_as_its_copy(decomposer):
    view = POWER[::3]
    view.flags.writeable = False
    assert np.array_equal(decomposer.decompose(view), decomposer.decompose(view.copy()))


@pytest.mark.parametrize("signal", [[], [0.1, np.nan] * 20, [0.1, np.inf] * 20])
def test_an_empty_or_not_finite_signal_is_refused(decomposer, signal):
    with pytest.raises(NumericalError):
        decomposer.decompose(np.array(signal))


def test_the_linear_decomposers_are_those_expected():
    assert {name.split("-")[0] for name in LINEAR} == {"vmd", "ssa", "dwt", "wpd"}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(("taps", "newest"), [(1, 1), (7, 7), (65, 3), (400, 2)])
@pytest.mark.parametrize("adapted_to", ["odd", "zeros", "constant"])
def test_an_edge_filter_sums_to_the_newest_values(name, taps, newest, adapted_to):
    later = np.random.default_rng(0).random(taps)
    weights = DECOMPOSERS[name].edge_filter(SIGNALS[adapted_to], taps, newest)
    assert weights.shape == (DECOMPOSERS[name].components, newest, taps)
    np.testing.assert_allclose((weights @ later).sum(axis=0), later[-newest:])


@pytest.mark.parametrize(
    ("linear", "taps", "tolerance"),
    [
        (Vmd(), 288, 2e-3),
        (Vmd(), 144, 5e-3),
        (Ssa(), 40, 1e-12),
        (Dwt(4), 99, 1e-12),
        (Wpd(), 200, 1e-12),
    ],
)
def test_an_edge_filter_gives_the_end_of_the_decomposition(linear, taps, tolerance):
    newest = linear.edge_filter(POWER, taps, 5) @ POWER[-taps:]
    np.testing.assert_allclose(newest, linear.decompose(POWER)[:, -5:], atol=tolerance)
