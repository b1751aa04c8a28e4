# Creates the cluster, or brings its schema up to date. Run it before tao.yaml, and before each upgrade.
# Checked against Kubernetes' schemas, and never run in a cluster. See docs/deployment.md.
apiVersion: batch/v1
kind: Job
metadata:
  name: tao-migrate
spec:
  backoffLimit: 4
  # A Job cannot be changed, so the last one must be gone before the next upgrade.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/name: tao-migrate}
    spec:
      restartPolicy: Never
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      # Both commands are safe to repeat. `init` changes nothing in a cluster that exists.
      initContainers:
        - name: migrate
          image: tao:0.3.0
          args: [migrate]
          env:
            - name: TAO_DB
              valueFrom: {secretKeyRef: {name: tao, key: db}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      containers:
        - name: init
          image: tao:0.3.0
          args: [init, --shards=4]
          env:
            - name: TAO_DB
              valueFrom: {secretKeyRef: {name: tao, key: db}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
