#!/bin/bash
# A two-node Slurm in the folder $1. Run it in new network, mount and process namespaces: nothing else can reach it,
# and it ends with this process. The daemons listen on every address, of which there are only loopback ones: with
# NoInAddrAny, an srun on n2 would never hear back from its tasks.
set -eu
cd "$1"
ip link set lo up
ip addr add 127.0.0.2/8 dev lo
printf '127.0.0.1 localhost n1 %s\n127.0.0.2 n2\n::ffff:127.0.0.1 localhost\n' "$(hostname)" >hosts
mount --bind hosts /etc/hosts
mkdir dev state spool-n1 spool-n2
for n in {0..7}; do mknod "dev/gpu$n" c 1 3; done
echo "Name=gpu File=$PWD/dev/gpu[0-7]" >gres.conf
cat >slurm.conf <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.sock,cred_expire=5
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool-%n
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MessageTimeout=60
ReturnToService=2
GresTypes=gpu
SlurmdParameters=config_overrides
NodeName=n[1-2] Port=[17001-17002] CPUs=16 RealMemory=64000 Gres=gpu:8
PartitionName=gpu Nodes=ALL Default=YES
CONF
export SLURM_CONF=$PWD/slurm.conf PATH=$PATH:/usr/sbin
(umask 077 && head -c 1024 /dev/urandom >munge.key)
munged --force --socket="$PWD/munge.sock" --key-file="$PWD/munge.key" --pid-file="$PWD/munge.pid" \
    --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld -D &
for node in n1 n2; do
    unshare --uts bash -c "hostname $node && exec slurmd -D -N $node" &
done
wait
