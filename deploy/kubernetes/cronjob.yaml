# Each night, in one pod: ingest /data/ratings, refit from the last model, and write recommendations.
# /data/latest moves to the new results only when they are whole. Set the image and the claim.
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
                  if [ -d latest/model ]; then export R2RILS_INIT=latest/model; fi
                  step ingest ratings --duplicates last --out "$run/scratch/store"
                  step fit "$run/scratch/store" --checkpoint "$run/scratch/checkpoint" --out "$run/model"
                  step recommend "$run/model" --top 10 --out "$run/top10.parquet"
                  rm -r "$run/scratch"
                  ln -sfn "$run" latest.new && mv -T latest.new latest
              env:
                - {name: R2RILS_RANK, value: "15"}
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
