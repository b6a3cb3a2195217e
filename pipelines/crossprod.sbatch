#!/bin/bash
# A.T @ A on one node, as a job that may be preempted. Submit it with gcepc on your PATH:
#
#     sbatch pipelines/crossprod.sbatch A C.zarr [further flags of gcepc crossprod]
#
#SBATCH --job-name=gcepc
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

set -eu

# The workers are sized to the CPUs and the memory above. On SIGTERM the finished tiles stay in C,
# and the requeued job computes the rest. With exec, SLURM waits for gcepc itself to clear up.
exec gcepc crossprod "$1" --out "$2" --progress "${@:3}"
