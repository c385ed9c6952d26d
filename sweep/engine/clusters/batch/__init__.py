"""Workers that run as the jobs of a batch system, such as SLURM."""
