# Three pods of four workers, so that each of four shards has a node on three machines.
# Checked against Kubernetes' schemas, and never run in a cluster. See docs/deployment.md.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tao
spec:
  serviceName: tao-nodes
  replicas: 3
  # No pod needs another in order to start. Updates still replace them one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: tao}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tao}
    spec:
      # Five seconds for the preStop hook, and ten each for the followers and the leaders.
      terminationGracePeriodSeconds: 35
      # Or Kubernetes would set variables named TAO_*, for the Service called tao.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      affinity:
        # tao takes each pod for a host, so two must not share a machine.
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: tao}
      containers:
        - name: tao
          image: tao:0.3.0
          args:
            - serve
            - --workers=4
            - --shard=auto
            - --cache-size=4GiB
            - --listen=0.0.0.0:9090
            - --advertise=$(POD_NAME).tao-nodes.$(POD_NAMESPACE).svc:9090
            - --http=0.0.0.0:8080
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: TAO_DB
              valueFrom: {secretKeyRef: {name: tao, key: db}}
          ports:
            - {name: worker-0, containerPort: 9090}
            - {name: worker-1, containerPort: 9091}
            - {name: worker-2, containerPort: 9092}
            - {name: worker-3, containerPort: 9093}
            - {name: http, containerPort: 8080}
          resources:
            requests: {cpu: "4", memory: 6Gi}
            limits: {memory: 6Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          lifecycle:
            # The Service needs a moment to stop sending new connections here.
            preStop:
              exec: {command: [sleep, "5"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
# Gives each pod the name that it advertises. Other nodes must reach a pod before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: tao-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tao}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
# For clients. tao.Client needs only tao:9090, and finds the rest. Others should use all four ports.
apiVersion: v1
kind: Service
metadata:
  name: tao
spec:
  selector: {app.kubernetes.io/name: tao}
  ports:
    - {name: worker-0, port: 9090, targetPort: worker-0}
    - {name: worker-1, port: 9091, targetPort: worker-1}
    - {name: worker-2, port: 9092, targetPort: worker-2}
    - {name: worker-3, port: 9093, targetPort: worker-3}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tao
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tao}
