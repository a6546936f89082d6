#!/bin/bash
# One sweep on Dask, with one worker for each GPU:  sbatch dask_gpu.sbatch SPEC.toml RESULT.zarr
# Install jmix with the extras [cuda,dask]. Anyone who can reach a Dask scheduler can run code as
# you, so use this only on a network that you trust, or set up Dask's TLS.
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
dask scheduler --host "$SLURMD_NODENAME" --port 0 --dashboard-address 127.0.0.1:0 --scheduler-file "$contact" &
scheduler=$!
until [ -s "$contact" ]; do kill -0 "$scheduler" && sleep 1 || exit 1; done

# Each task sees one GPU. With two threads, one chunk is written while the next is solved.
srun dask worker --scheduler-file "$contact" --nworkers 1 --nthreads 2 --memory-limit 0 --dashboard-address 127.0.0.1:0 &
workers=$!
trap 'kill "$workers" "$scheduler"; rm -f "$contact"' EXIT

address=$(python -c 'import json, sys; print(json.load(open(sys.argv[1]))["address"])' "$contact")
# This process solves nothing, but it records the device, so it must see a GPU without filling it.
XLA_PYTHON_CLIENT_PREALLOCATE=false jmix run "$1" --out "$2" --scheduler "$address"
