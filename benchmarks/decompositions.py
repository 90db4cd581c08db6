"""CPU time and peak memory of the compiled decompositions, beside vmdpy and EMD-signal.

    python -m benchmarks.decompositions [FILE] [--weeks N]

Each figure is for 1,008 samples, and a mean over windows spread through the file.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
from PyEMD import CEEMDAN, EEMD, EMD
from vmdpy import VMD

from streamcast.data import LA_HAUTE_BORNE
from streamcast.decompose.compilation import precompile
from streamcast.decompose.emd import Ceemdan, Emd, Feemd
from streamcast.decompose.vmd import Vmd
from streamcast.ingest.files import ReadOptions, read_history

WEEK = 1008
MODES, SIFTINGS, TRIALS = 7, 10, 20
SHORTEST_TIMING_SECONDS = 0.3


def vmdpy(signal):
    ours = Vmd()
    modes, _, centres = VMD(signal, ours.alpha, ours.tau, MODES, False, 1, ours.tolerance)
    return modes[np.argsort(centres[-1])]


def eemd(signal):
    # Its noise is a share of the signal's range, and ours of the standard deviation.
    width = Feemd().noise * signal.std() / np.ptp(signal)
    return EEMD(TRIALS, width, parallel=False, FIXE=SIFTINGS).eemd(signal, max_imf=MODES)


def ceemdan(signal):
    peer = CEEMDAN(TRIALS, Ceemdan().noise, parallel=False, FIXE=SIFTINGS, seed=0)
    return peer.ceemdan(signal, max_imf=MODES)


EMD_COMPILED = Emd(MODES + 1, SIFTINGS)
CONTESTS = [
    ("VMD", Vmd(MODES + 1), "vmdpy", vmdpy),
    ("EMD", EMD_COMPILED, "EMD-signal", lambda x: EMD(FIXE=SIFTINGS).emd(x, max_imf=MODES)),
    ("EMD", EMD_COMPILED, "EMD-signal, its defaults", lambda x: EMD().emd(x)),
    ("FEEMD", Feemd(MODES + 1, SIFTINGS, TRIALS), "EMD-signal", eemd),
    ("CEEMDAN", Ceemdan(MODES + 1, SIFTINGS, TRIALS), "EMD-signal", ceemdan),
]


def cpu_ms(decompose, signals):
    """Passes over all signals in turn, since a repeated one trains the branch predictor."""
    started, passes = time.process_time(), 0
    while (elapsed := time.process_time() - started) < SHORTEST_TIMING_SECONDS:
        for signal in signals:
            decompose(signal)
        passes += 1
    return 1000 * elapsed / passes / len(signals)


def peak_mb(decompose, signal):
    """Compiled code allocates nothing itself, so tracemalloc sees all there is."""
    tracemalloc.start()
    decompose(signal)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, default=LA_HAUTE_BORNE)
    parser.add_argument("--weeks", type=int, default=6, help="how many windows (default: 6)")
    args = parser.parse_args()
    power = read_history([args.file], ReadOptions()).values
    power = power[np.isfinite(power)] / np.nanmax(power)
    if len(power) < WEEK:
        parser.error(f"the file has fewer than {WEEK} values")
    starts = np.linspace(0, len(power) - WEEK, args.weeks).astype(int)
    weeks = [power[start : start + WEEK] for start in starts]
    ten_weeks = np.resize(power, 10 * WEEK)
    precompile()
    print("| method | peer | ms | peer's ms | times faster | MB | peer's MB | ms at 10x length |")
    print("| --- " * 8 + "|")
    for name, ours, peer_name, peer in CONTESTS:
        memory = peak_mb(ours.decompose, weeks[0]), peak_mb(peer, weeks[0])
        our_ms, peer_ms = cpu_ms(ours.decompose, weeks), cpu_ms(peer, weeks)
        print(
            f"| {name} | {peer_name} | {our_ms:.2f} | {peer_ms:.0f} | {peer_ms / our_ms:.0f} "
            f"| {memory[0]:.1f} | {memory[1]:.1f} | {cpu_ms(ours.decompose, [ten_weeks]):.1f} |"
        )
    gap = max(np.abs(vmdpy(week) - Vmd().decompose(week)[:-1]).max() for week in weeks)
    print(f"\nVMD and vmdpy differ by at most {gap:.1e} of the largest value.")


if __name__ == "__main__":
    main()
