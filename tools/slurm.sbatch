#!/usr/bin/env bash
# sbatch tools/slurm.sbatch RUN_DIRECTORY RECIPE [key=value ...]
# One rank a GPU. Adapt the resources, and let the signal come at least one step before the limit.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
out=$1
shift

if [ -f "$out/recipe.yaml" ]; then
  srun --kill-on-bad-exit=1 torchlat resume "$out"
else
  srun --kill-on-bad-exit=1 torchlat run "$@" "out=$out"
fi

# A run that failed has ended the script above, so only one that stopped cleanly comes back.
grep -q '"complete": true' "$out/summary.json" || scontrol requeue "$SLURM_JOB_ID"
