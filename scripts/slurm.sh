#!/usr/bin/env bash
# Starts Ray on every node of a Slurm job, and runs one study on it.
#
#   source .venv/bin/activate
#   sbatch --nodes=4 scripts/slurm.sh experiment=sweep_particles out=outputs/sweep
#
# Give an `out`: a job that is requeued or submitted again then resumes.
#
#SBATCH --job-name=spf
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@60
exec python -P -m pipeline.executors.slurm "$@"
