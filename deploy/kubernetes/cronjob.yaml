# Each night, in one pod: add the logs in /data/inbox to the history, test on the latest entries, refit from
# the last model, and write recommendations. /data/latest moves to the new results only when they are whole.
# Set the image, the claim and the column of the times.
#   kubectl apply --filename cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: r2rils-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 72000
      podFailurePolicy:
        rules:
          - {action: FailJob, onExitCodes: {operator: In, values: [2]}}  # bad input stays bad
          - {action: Ignore, onExitCodes: {operator: In, values: [75]}}  # stopped: a new pod resumes
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 120
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - {name: tmp, emptyDir: {}}
            - {name: data, persistentVolumeClaim: {claimName: r2rils-data}}
          containers:
            - name: nightly
              image: r2rils-dist:latest
              workingDir: /data
              command:
                - bash
                - -euc
                - |
                  step() { r2rils "$@" --overwrite & wait $!; }
                  trap 'kill $!; wait $! || true; exit 75' TERM  # let the step save its work
                  run=runs/$JOB_NAME
                  if [ latest -ef "$run" ]; then exit 0; fi
                  [ -e latest ] || { mkdir -p runs/start && ln -sfn runs/start latest; }
                  # New files wait beside the history that lacks them, so each counts once whatever fails.
                  if [ ! -e "$run/history/zarr.json" ]; then
                    mkdir -p "latest/new/$JOB_NAME"
                    find inbox -mindepth 1 -maxdepth 1 ! -name '.*' -exec mv -t "latest/new/$JOB_NAME" {} +
                    if [ -z "$(find latest/new -type f)" ]; then exit 0; fi
                    step ingest $(find latest/history -maxdepth 0 2>/dev/null) latest/new --out "$run/history"
                  fi
                  fit() {  # STORE NAME FIRST_START: from last night's model of that name, if there is one
                    start=$([ -d "latest/$2" ] && echo "latest/$2" || echo "$3")
                    step fit "$1" --init "$start" --checkpoint "$run/scratch/checkpoint-$2" --out "$run/$2"
                  }
                  step split "$run/history" --by time --train "$run/scratch/train" --test "$run/scratch/test"
                  fit "$run/scratch/train" trial svd
                  r2rils evaluate "$run/trial" "$run/scratch/test" --json > "$run/test.json"
                  fit "$run/history" model "$run/trial"
                  step recommend "$run/model" --top 10 --out "$run/top10.parquet"
                  rm -r "$run/scratch"
                  ln -sfn "$run" latest.new && mv -T latest.new latest
              env:
                - {name: R2RILS_RANK, value: "64"}
                - {name: R2RILS_FEEDBACK, value: implicit}
                - {name: R2RILS_TIME, value: time}
                - {name: R2RILS_LOG_FORMAT, value: json}
                - name: JOB_NAME
                  valueFrom:
                    fieldRef:
                      fieldPath: metadata.labels['batch.kubernetes.io/job-name']
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
                - {name: data, mountPath: /data}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
