"""Workers that run as the jobs of a batch system, such as SLURM.

`cluster_file.py` reads what the user asks for, and `pool.py` starts the scheduler and writes the
jobs' scripts. `keeper.py` keeps the jobs alive, through the commands that `systems.py` runs.
"""
