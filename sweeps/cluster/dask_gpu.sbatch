#!/bin/bash
# One sweep on Dask, with one worker for each GPU:  sbatch dask_gpu.sbatch SPEC.toml RESULT.zarr
# Install jmix with the extras [cuda,dask], or [cuda12,dask] for a driver older than CUDA 13.
# Anyone who can reach a Dask scheduler can run code as you, so use this only on a network that you
# trust, or set up Dask's TLS. To finish whatever is missing, submit the same line again.
#SBATCH --job-name=jmix-dask
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

contact="$PWD/scheduler-$SLURM_JOB_ID.json"
rm -f "$contact"
trap 'kill $(jobs -p) 2> /dev/null || true; wait; rm -f "$contact"' EXIT
# The process that leads the sweep shares a GPU with a worker, so neither may claim all its memory.
export XLA_PYTHON_CLIENT_PREALLOCATE=false

dask scheduler --host "$SLURMD_NODENAME" --port 0 --dashboard-address 127.0.0.1:0 --scheduler-file "$contact" &
scheduler=$!
read_address='import json, sys; print(json.load(open(sys.argv[1]))["address"])'
until address=$(python -c "$read_address" "$contact" 2> /dev/null); do
    kill -0 "$scheduler"
    sleep 1
done

# Each task sees one GPU. With two threads, one chunk is written while the next is solved.
# Some versions of srun do not inherit --cpus-per-task, and would give each worker a single core.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
    dask worker --scheduler-file "$contact" --nworkers 1 --nthreads 2 --memory-limit 0 --dashboard-address 127.0.0.1:0 &
workers=$!

jmix run "$1" --out "$2" --scheduler "$address" &
sweep=$!

# Without workers the sweep would wait until the time limit.
while kill -0 "$sweep" 2> /dev/null; do
    if ! kill -0 "$workers" 2> /dev/null; then
        echo "error: srun has ended, so no workers are left. What is finished is kept." >&2
        exit 1
    fi
    sleep 1
done
wait "$sweep"
