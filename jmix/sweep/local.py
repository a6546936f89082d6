"""Computing chunks in this process, on every device that it has."""

import collections
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from jmix.results.store import Store
from jmix.solve.problem import Results
from jmix.solve.workers import cores
from jmix.spec.study import Study

# Under way at once. It bounds the memory on a machine with many cores.
_MOST_CHUNKS = 8


def compute_chunks(
    study: Study, store: Store, chunks: Iterable[int], finished: Callable[[int], None]
) -> None:
    """Make, solve and write each chunk, and call `finished` with its index.

    Each device has two chunks under way, so that sampling and writing overlap with solving. The
    fused kernel has one for each core, and shares out the last ones among all cores.
    """
    fused = study.recorder.engine(study.probes).backend == "fused"
    chosen = jax.config.jax_default_device
    devices = [chosen] if fused or chosen is not None else jax.local_devices()
    places = devices * (min(max(cores(), 2), _MOST_CHUNKS) if fused else 2)
    waiting, lock, stop = collections.deque(chunks), threading.Lock(), threading.Event()

    def write(index: int, results: Results) -> None:
        store.write(index, results)
        with lock:
            finished(index)

    def work(device: Any) -> None:
        written: Future[None] | None = None
        while not stop.is_set():
            with lock:
                if not waiting:
                    break
                index = waiting.popleft()
                sharing = len(places) if fused and len(waiting) >= len(places) else len(devices)
            threads = -(-cores() // sharing)
            with jax.default_device(device):
                results = study.compute(*store.span(index), threads)
            # Waiting for the disk takes no core, so the next chunk is solved meanwhile.
            if written:
                written.result()
            written = writers.submit(write, index, results)
            del results
        if written:
            written.result()

    with ThreadPoolExecutor(len(places)) as writers, ThreadPoolExecutor(len(places)) as pool:
        try:
            tasks = {pool.submit(work, device) for device in places}
            while tasks:
                # A signal that another thread receives is handled only once this one wakes.
                done, tasks = wait(tasks, 0.05, FIRST_EXCEPTION)
                for task in done:
                    task.result()
        finally:
            # After an error or Ctrl-C the chunks under way are still written, and no more begun.
            stop.set()
