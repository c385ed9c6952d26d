"""A real SLURM of one node, on a host of its own."""

import sys

from tests.clusters.hosts import HEAD, Head
from tests.support import wait_until

COMMANDS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
_CONFIGURATION = """
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=/run/munge.sock
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=head CPUs=8 RealMemory=64000
PartitionName=open Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
PartitionName=brief Nodes=ALL MaxTime=1 State=UP
PartitionName=empty State=UP
PartitionName=private Nodes=ALL AllowAccounts=others State=UP
"""


class Slurm(Head):
    """Jobs in the partition `closed` wait for ever."""

    def __init__(self, folder):
        super().__init__(folder, SLURM_CONF=str(folder / "slurm.conf"))
        (folder / "slurm.conf").write_text(_CONFIGURATION)

    def boot(self):
        self.do("mount", "-t", "tmpfs", "-o", "mode=755", "none", "/run")
        self.do("mkdir", "/run/state", "/run/spool")
        self.do("mungekey", "--create", "--keyfile=/run/munge.key")
        files = (f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed"))
        munge = self.start("munged", "--foreground", "--socket=/run/munge.sock", *files)
        munge.until(lambda: "munge.sock" in self.do("ls", "/run").split())
        controller = self.start("slurmctld", "-D")
        controller.until(lambda: ":6817" in self.do("ss", "-Hltn"))
        self.start("slurmd", "-D").until(lambda: "idle" in self.do("sinfo", "-ho", "%t").split())

    def jobs(self, states="pending,running"):
        """The ids of jobs in these states."""
        return self.do("squeue", "-ho", "%A", "-t", states).split()

    def outcome(self, job):
        """The state that a job ends in."""
        wait_until(lambda: job not in self.jobs("pending,running,completing"))
        return self.do("squeue", "-ho", "%T", "-t", "all", "-j", job).strip()

    def exposed_ports(self):
        """Where other hosts could connect, besides to SLURM."""
        lines = (line for line in self.do("ss", "-Hltnp").splitlines() if '"slurm' not in line)
        places = (line.split()[3].rpartition(":") for line in lines)
        return {f"{HEAD}:{port}" for host, _, port in places if host != "127.0.0.1"}

    def wait_until_idle(self):
        """Wait until no job is left, nor any Python."""
        wait_until(lambda: not self.jobs("pending,running,completing"))
        wait_until(lambda: sys.executable not in self.do("sh", "-c", "cat /proc/*/cmdline || true"))
