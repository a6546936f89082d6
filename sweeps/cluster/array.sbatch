#!/bin/bash
# One sweep as a SLURM job array:  sbatch array.sbatch SPEC.toml RESULT.zarr
# RESULT.zarr must be on a file system that all nodes share. To finish whatever is missing after a
# time limit or a failure, submit the same line again.
#SBATCH --job-name=jmix
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

exec jmix run "$1" --out "$2" --shard "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT"
