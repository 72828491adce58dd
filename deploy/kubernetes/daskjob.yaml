# One fit on a cluster that the Dask operator starts for it, and deletes when it ends.
# Set the image, and the claim: a ReadWriteMany volume that holds the store and outlives the pods.
#   kubectl apply --filename daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: r2rils-fit
spec:
  job:
    spec:
      restartPolicy: OnFailure  # the same command resumes from its checkpoint
      activeDeadlineSeconds: 43200  # so that bad input is not tried for ever
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: r2rils-data}}
      containers:
        - name: fit  # it finds the scheduler in DASK_SCHEDULER_ADDRESS, which the operator sets
          image: &image r2rils-dist:latest
          command:
            - r2rils
            - fit
            - /data/ratings.zarr
            - --rank=15
            - --out=/data/model
            - --checkpoint=/data/model.checkpoint
            - --log-format=json
            - --json
          resources:
            limits: {cpu: "2", memory: 4Gi}
          volumeMounts: &mounts
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker  # its threads and its memory follow the limits below
              image: *image
              command:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --dashboard-address=127.0.0.1:0
              env: &own-address
                - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts: *mounts
              securityContext: *confined
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes:
            - {name: tmp, emptyDir: {}}
          containers:
            - name: scheduler
              image: *image
              command:
                - dask
                - scheduler
                - --host=$(POD_IP)
                - --port=8786
                - --dashboard-address=127.0.0.1:0
              env: *own-address
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources:
                limits: {cpu: "1", memory: 4Gi}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
              securityContext: *confined
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: r2rils-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
---
# Whoever reaches a scheduler or a worker can run code on it. Let in only this job's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: r2rils-fit
spec:
  podSelector: &pods
    matchLabels:
      dask.org/cluster-name: r2rils-fit
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *pods
