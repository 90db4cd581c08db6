"""Each decomposer against known modes, a definition, or another library."""

from dataclasses import replace

import numpy as np
import pytest
import pywt
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from streamcast.decompose.emd import Ceemdan, Emd, Feemd
from streamcast.decompose.interface import SplitFirst
from streamcast.decompose.ssa import DominantParts, Ssa
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wavelets import Dwt, Wpd
from streamcast.errors import NumericalError
from tests.support import farm

TIME = np.arange(1024)
INTERIOR = slice(128, -128)
WEEK = farm.power_kw(7) / farm.CAPACITY_KW


def tone(period):
    return np.sin(2 * np.pi * TIME / period)


def distance(found, expected):
    return np.sqrt(np.mean((found - expected)[..., INTERIOR] ** 2))


def envelope(signal):
    peaks = find_peaks(signal)[0]
    heights = [max(signal[[0, peaks[0]]]), *signal[peaks], max(signal[[-1, peaks[-1]]])]
    spline = CubicSpline([0, *peaks, len(signal) - 1], heights, bc_type="natural")
    return spline(np.arange(len(signal)))


def envelope_mean(signal):
    return (envelope(signal) - envelope(-signal)) / 2


@pytest.mark.parametrize(("length", "tau"), [(1008, 0), (301, 0), (300, 0.5)])
def test_compiled_vmd_agrees_with_vmdpy(length, tau):
    vmd = Vmd(5, tau=tau)
    expected = replace(vmd, backend="reference").decompose(WEEK[:length])
    # For an odd length the reference sees one more sample, at the old end.
    tolerance = 5e-3 if length % 2 else 1e-3
    assert np.abs(vmd.decompose(WEEK[:length]) - expected)[:, 50:].max() < tolerance


def test_vmdpy_is_not_allowed_to_exhaust_the_memory():
    with pytest.raises(NumericalError, match="GB for 52560 samples"):
        Vmd(backend="reference").decompose(np.resize(WEEK, 52560))


def test_vmd_finds_known_tones_and_their_frequencies():
    tones = np.array([tone(100), 0.6 * tone(8), 0.3 * tone(3)])
    assert distance(Vmd(4).decompose(tones.sum(axis=0))[:3], tones) < 0.01
    np.testing.assert_allclose(
        Vmd(4).centres(tones.sum(axis=0)), [1 / 100, 1 / 8, 1 / 3], atol=1e-3
    )


@pytest.mark.parametrize("backend", ["compiled", "reference"])
def test_emd_finds_known_tones_and_a_trend(backend):
    fast, slow, trend = 0.5 * tone(13), tone(90), TIME / 500
    rows = Emd(3, backend=backend).decompose(fast + slow + trend)
    assert distance(rows, np.array([fast, slow, trend])) < 0.03


@pytest.mark.parametrize("signal", [WEEK, WEEK.clip(0.1, 0.5)], ids=["week", "plateaus"])
def test_one_sifting_subtracts_the_mean_of_scipys_spline_envelopes(signal):
    mode = Emd(2, siftings=1).decompose(signal)[0]
    np.testing.assert_allclose(mode, signal - envelope_mean(signal), atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_emd_modes_have_the_properties_of_an_imf(seed):
    signal = np.random.default_rng(seed).normal(size=1000).cumsum() if seed else WEEK
    counts = []
    for mode in Emd().decompose(signal)[:4]:
        extrema = len(find_peaks(mode)[0]) + len(find_peaks(-mode)[0])
        crossings = np.count_nonzero(np.diff(mode > 0))
        # A fixed number of siftings leaves a few riding waves.
        assert abs(extrema - crossings) <= 2 + 0.05 * extrema
        assert np.median(np.abs(envelope_mean(mode))) < 0.05 * mode.std()
        counts.append(extrema)
    assert counts == sorted(counts, reverse=True)


@pytest.mark.parametrize("ensemble", [Feemd(), Ceemdan()], ids=["feemd", "ceemdan"])
def test_added_noise_cures_the_mode_mixing_of_emd(ensemble):
    slow = tone(64)
    signal = slow + 0.2 * tone(5) * (TIME % 256 > 200)

    def error_of_best_neighbours(rows):
        return min(distance(pair, slow) for pair in rows[1:] + rows[:-1])

    assert distance(Emd().decompose(signal)[0], signal - slow) > 0.4
    rows = ensemble.decompose(signal)
    assert distance(rows[0], signal - slow) < 0.06
    assert error_of_best_neighbours(rows) < 0.15


@pytest.mark.parametrize("ensemble", [Feemd, Ceemdan])
def test_without_noise_an_ensemble_is_emd(ensemble):
    rows = ensemble(trials=2, noise=0).decompose(WEEK)
    np.testing.assert_allclose(rows, Emd().decompose(WEEK), atol=1e-9)


@pytest.mark.parametrize("ensemble", [Feemd, Ceemdan])
def test_the_seed_decides_the_noise(ensemble):
    first, again, other = (ensemble(trials=4, seed=seed).decompose(WEEK) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_ssa_is_the_diagonal_average_of_the_svd():
    signal = WEEK[:80]
    left, strengths, right = np.linalg.svd([signal[lag : lag + 69] for lag in range(12)])
    for index, row in enumerate(Ssa(4, embedding=12).decompose(signal)[:3]):
        flipped = strengths[index] * np.outer(left[:, index], right[index])[::-1]
        np.testing.assert_allclose(row, [flipped.diagonal(k).mean() for k in range(-11, 69)])


def test_dwt_is_the_multiresolution_analysis_of_pywavelets():
    expected = pywt.mra(WEEK, "db4", level=3, transform="dwt", mode="symmetric")
    np.testing.assert_allclose(Dwt(4).decompose(WEEK), expected, atol=1e-12)


@pytest.mark.parametrize("band", range(8))
def test_wpd_puts_a_tone_in_its_band(band):
    assert Wpd(8).decompose(tone(16 / (band + 0.5))).std(axis=1).argmax() == band


def test_a_second_stage_splits_what_the_first_left_together():
    tones = np.array([tone(100), tone(8), tone(2.3)])
    rows = SplitFirst(Dwt(2, "db12"), Vmd(3)).decompose(tones.sum(axis=0))
    assert distance(rows[[0, 1, 3]], tones) < 0.02


def test_dominant_parts_pass_the_noise_to_the_last_component():
    noisy = tone(40) + np.random.default_rng(0).normal(0, 0.3, len(TIME))
    assert distance(Dwt(2).decompose(noisy)[0], tone(40)) > 0.15
    assert distance(DominantParts(Dwt(2), 100, rank=2).decompose(noisy)[0], tone(40)) < 0.05
