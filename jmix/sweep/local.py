"""Computing chunks in this process, on every device that it has."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax

from jmix.solve.workers import cores
from jmix.sweep.store import Store
from jmix.sweep.study import Study


def compute_chunks(
    study: Study, store: Store, chunks: Iterable[int], finished: Callable[[int], None]
) -> None:
    """Make, solve and write each chunk, and call `finished` with its index.

    Each device has two chunks under way, so that sampling and writing overlap with solving.
    """
    fused = study.recorder.engine(study.probes).backend == "fused"
    chosen = jax.config.jax_default_device
    devices = [chosen] if fused or chosen is not None else jax.local_devices()
    threads = max(cores() // len(devices), 1)
    waiting, lock, stop = iter(chunks), threading.Lock(), threading.Event()

    def work(device: Any) -> None:
        while not stop.is_set():
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            with jax.default_device(device):
                store.write(index, study.compute(*store.span(index), threads))
            with lock:
                finished(index)

    with ThreadPoolExecutor(2 * len(devices)) as pool:
        try:
            tasks = {pool.submit(work, device) for device in devices * 2}
            while tasks:
                # A signal that another thread receives is handled only once this one wakes.
                done, tasks = wait(tasks, 0.05, FIRST_EXCEPTION)
                for task in done:
                    task.result()
        finally:
            # After an error or Ctrl-C the chunks under way are still written, and no more begun.
            stop.set()
