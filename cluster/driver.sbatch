#!/usr/bin/env bash
# The driver itself as a SLURM job, for runs that outlast a login.
#
# Copy it with `sweep workflows driver > driver.sbatch`. Then, where `sweep` is on the PATH:
#
#     sbatch driver.sbatch WORKFLOW --cluster mine.toml
#
# Two minutes before the time limit the driver gets SIGTERM, saves what has arrived and cancels
# its workers' jobs. Submit the same line again to go on.
#SBATCH --job-name=sweep-driver
#SBATCH --output=sweep-driver-%j.out
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@120

exec sweep run "$@"
