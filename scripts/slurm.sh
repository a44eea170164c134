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
#SBATCH --signal=B:TERM@60
set -euo pipefail

# srun passes these on, so only this job's processes can use its Ray.
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

head=$SLURMD_NODENAME  # where this script runs
port=$((20000 + SLURM_JOB_ID % 10000))
address=$head:$port

srun --nodes=1 --ntasks=1 --nodelist="$head" \
    ray start --head --port="$port" --include-dashboard=false --block &

for ((waited = 0; waited < 120; waited++)); do
    (: >"/dev/tcp/$head/$port") 2>/dev/null && break
    sleep 1
done
sleep 10  # the head opens its port before it has registered itself as a node

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
    srun --nodes="$others" --ntasks="$others" --exclude="$head" --no-kill --kill-on-bad-exit=0 \
        ray start --address="$address" --block &
fi

# The study begins on the head, and the others join as they come up. Slurm ends Ray with the job.
exec spf run "$@" executor=cluster executor.address="$address"
