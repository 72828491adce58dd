#!/bin/bash
# A Dask scheduler, a worker on each node and one fit, inside one allocation. Shortly before the wall
# time ends the fit saves its checkpoint, and the job goes back into the queue to carry on.
#
#   sbatch fit.sbatch ratings.zarr --rank 15 --out model --checkpoint model.checkpoint
#
# Submit it from a folder that all nodes share, with r2rils on the PATH. The arguments are those of
# `r2rils fit`. NETWORK_INTERFACE=ib0 chooses the network.
#SBATCH --job-name=r2rils
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

run=$(mktemp -d "$PWD/.r2rils-$SLURM_JOB_ID-XXXXXX")  # which only this user can enter
clean_up() {
    kill "${workers:-}" 2>/dev/null && sleep 1 || true  # srun ends its step
    kill -INT "${scheduler:-}" 2>/dev/null || true  # which closes any workers that are left
    for _ in {1..50}; do [ -n "$(jobs -pr)" ] && sleep 0.2 || break; done
    kill -KILL $(jobs -pr) 2>/dev/null || true
    wait
    rm -rf "$run"
}
trap clean_up EXIT

# Whoever reaches a scheduler can run code as this user, so only holders of this run's key may connect.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=r2rils \
    -keyout "$run/key.pem" -out "$run/cert.pem" 2>"$run/openssl.log" || { cat "$run/openssl.log" >&2; exit 1; }
tls=DASK_DISTRIBUTED__COMM__TLS_
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True "${tls}_CA_FILE=$run/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "${tls}_${role}__CERT=$run/cert.pem" "${tls}_${role}__KEY=$run/key.pem"
done
dask=(--scheduler-file "$run/scheduler.json" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
if [ -n "${NETWORK_INTERFACE:-}" ]; then dask+=(--interface "$NETWORK_INTERFACE"); fi

# The workers get three quarters of a node's memory: the first node also holds the scheduler and the fit.
node=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK * SLURM_NTASKS_PER_NODE))}
if ((node > 0)); then
    memory=$((node * 3 / 4 / SLURM_NTASKS_PER_NODE))MiB
else  # --mem=0 asks for all of each node. Dask takes a number up to 1 as a share of what its node has.
    memory=$(printf '0.%06d' $((750000 / SLURM_NTASKS_PER_NODE)))
fi
export DASK_LOGGING__DISTRIBUTED=warning
# scancel sends SIGTERM to every process at once, but the checkpoint needs the rows that the workers hold.
# So the cluster ignores that signal, and clean_up ends it when the fit has gone.
deaf='import signal
def dask_setup(server): signal.signal(signal.SIGTERM, signal.SIG_IGN)'
dask scheduler "${dask[@]}" --preload "$deaf" --port 0 &
scheduler=$!
until [ -s "$run/scheduler.json" ]; do kill -0 $scheduler 2>/dev/null && sleep 0.2 || exit 1; done
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" --no-kill --kill-on-bad-exit=0 \
    dask worker "${dask[@]}" --preload-nanny "$deaf" --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit "$memory" &
workers=$!
r2rils fit --scheduler-file "$run/scheduler.json" --scratch "$run" "$@" &
fit=$!

requeue=$((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-20}))
trap 'kill -USR1 $fit || true' USR1
trap 'requeue=0; kill -TERM $fit || true' TERM  # cancelled; or preempted, and then SLURM does the requeuing
while kill -0 $fit 2>/dev/null; do wait $fit || true; done  # a signal ends `wait` early
wait $fit && status=0 || status=$?

trap - USR1 TERM EXIT
clean_up
if ((status == 75 && requeue)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit $status
