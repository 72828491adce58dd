#!/bin/bash
# Run deploy/slurm/fit.sbatch under a real SLURM with two nodes on this machine, and with the rows on the
# workers: cancel it, submit it again, let its wall time force a requeue, and compare the model with that of
# an unbroken fit. It takes a few minutes, so `make test` leaves it out.
#
# It needs root, Debian's slurm-wlm, munge and iproute2, and r2rils on the PATH. The daemons live in a
# temporary folder and in a network namespace of their own, which has only a loopback interface.
set -euo pipefail
if [ "${1:-}" != --inside ]; then exec unshare --net bash "$0" --inside; fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with 127.0.0.1 alone, getaddrinfo tells SLURM that there is no IPv4

script=$(realpath "$(dirname "$0")/../../deploy/slurm/fit.sbatch")
folder=$(mktemp -d)
chmod 755 "$folder"  # munged insists
cd "$folder"
export SLURM_CONF=$folder/slurm.conf NETWORK_INTERFACE=lo DASK_R2RILS__ROWS=workers
wait_for_empty_queue() {
    for _ in {1..900}; do [ -n "$(squeue --noheader)" ] && sleep 1 || break; done
}
clean_up() {
    if [ -n "${job:-}" ]; then
        scancel "$job" 2>/dev/null || true
        wait_for_empty_queue
    fi
    kill $(jobs -p) 2>/dev/null || true
    wait
    rm -rf "$folder"
}
trap clean_up EXIT

cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=one NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=1 RealMemory=4096 Port=6821
NodeName=two NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=1 RealMemory=4096 Port=6822
PartitionName=main Nodes=ALL Default=YES
END
mkdir -p state spool/{one,two}
mungekey --keyfile munge.key
munged --foreground --key-file munge.key --socket "$folder/munge.socket" --pid-file munge.pid \
    --seed-file munge.seed &>munged.log &
until [ -S munge.socket ]; do kill -0 $! && sleep 0.2 || exit 1; done
slurmctld -D &>slurmctld.log &
for node in one two; do slurmd -D -N $node &>slurmd-$node.log & done
for _ in {1..60}; do [ "$(sinfo --noheader --format %t 2>/dev/null)" != idle ] && sleep 1 || break; done

options=(store --rank 3 --ridge 0.5 --tol 0 --max-iter "${ITERATIONS:-500}")
r2rils synth --kind ratings --shape 2000 300 --entries 6e4 --rank 3 --block-entries 8000 --test test.csv \
    --out store >/dev/null
r2rils fit "${options[@]}" --quiet --out unbroken >/dev/null

# With three minutes of wall time, the script's own signal comes after 30 to 60 seconds.
submit=(sbatch --parsable --nodes 2 --cpus-per-task 1 --mem 4G --time 3)
fit=("$script" "${options[@]}" --checkpoint checkpoint --out model)

job=$("${submit[@]}" --output cancelled.log "${fit[@]}")
for _ in {1..300}; do grep -qs 'iteration 10 ' cancelled.log && break || sleep 1; done
scancel "$job"
wait_for_empty_queue
grep -v ': RMSE ' cancelled.log
grep -q 'blocks now lie on 2\|each of 2 workers' cancelled.log
grep -q 'The work so far is in' cancelled.log
if grep -q 'makes their rows again' cancelled.log; then echo "The workers did not outlive the signal."; exit 1; fi
scontrol show job "$job" | grep -o JobState=CANCELLED

job=$("${submit[@]}" --output job.log "${fit[@]}")
wait_for_empty_queue

grep -v ': RMSE ' job.log
sinfo --version
record=$(scontrol show job "$job")
grep -oE '(JobState|Restarts|ExitCode)=\S+' <<<"$record"
grep -q 'JobState=COMPLETED' <<<"$record"
grep -qE 'Restarts=[1-9]' <<<"$record" || { echo "It finished without a requeue: raise ITERATIONS."; exit 1; }
for model in unbroken model; do r2rils predict $model test.csv --quiet >$model.csv; done
cmp unbroken.csv model.csv
echo "The requeued job gave the predictions of an unbroken fit."
