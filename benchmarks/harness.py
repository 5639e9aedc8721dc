"""Timing, memory and tables."""

import dataclasses
import gc
import random
import threading
import time

import jax
import numpy as np
import psutil


@dataclasses.dataclass
class Timing:
    first: float  # seconds, compilation included
    warm: float
    cpu: float  # seconds of all cores in a warm call
    memory: float  # bytes by which a warm call raises the resident set, at its peak
    result: object

    def __str__(self):
        return f"{duration(self.warm)} ({duration(self.first)}; {self.memory / 1e6:.0f} MB)"


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def timed(fn):
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def peak(fn, gauge=lambda process: process.memory_info().rss):
    """The gauge before `fn`, and its largest reading during it."""
    gc.collect()
    process, finished = psutil.Process(), threading.Event()
    readings = [gauge(process)]

    def watch():
        while not finished.wait(0.002):
            readings.append(gauge(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        jax.block_until_ready(fn())
    finally:
        finished.set()
        watcher.join()
    return readings[0], max(readings)


def race(contestants, seconds=2.0, max_rounds=25):
    """Run the contestants in turn, round after round, and take each one's median."""
    jax.clear_caches()
    firsts = {name: timed(fn) for name, fn in contestants.items()}
    times, cpu_times = ({name: [] for name in contestants} for _ in range(2))
    spent = 0.0
    order = random.Random(0)  # shuffled, as a call is slower after some rivals than after others
    for rounds in range(1, max_rounds + 1):
        for name, fn in order.sample(list(contestants.items()), len(contestants)):
            # BLAS and OpenMP threads spin for a while after a call, and would slow the next one.
            time.sleep(0.12)
            if min(times[name], default=0) < 0.25:  # waking up would be much of a short call
                timed(fn)
            began = time.process_time()
            times[name].append(timed(fn)[0])
            cpu_times[name].append(time.process_time() - began)
            spent += times[name][-1]
        if rounds >= 3 and spent > seconds:
            break
    memory = {name: np.ptp(peak(fn)) for name, fn in contestants.items()}
    return {
        name: Timing(
            first, np.median(times[name]), np.median(cpu_times[name]), memory[name], result
        )
        for name, (first, result) in firsts.items()
    }


def speedup(timings):
    """How many times faster the first contestant is than the best of the others."""
    ours, *others = timings.values()
    return min(timing.warm for timing in others) / ours.warm


def number(value):
    if not np.isfinite(value):
        return "diverged"
    return f"{float(f'{value:.2g}'):,.0f}" if 100 <= value < 1e6 else f"{value:.2g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
