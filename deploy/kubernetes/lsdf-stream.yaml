# One instance, sized for a grid of up to about 2,400 buses. docs/deploy.md has the steps and other sizes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: lsdf-stream
data:
  config.yaml: |
    kafka:
      bootstrap_servers: kafka:9092
    limits:
      max_memory_bytes: 2147483648  # below the container's limit, so that a refusal comes before a kill
---
apiVersion: v1
kind: Service
metadata:
  name: lsdf-stream
  labels: &labels
    app.kubernetes.io/name: lsdf-stream
spec:
  # Each instance serves only its own grids, so each gets a name of its own and none is load-balanced.
  clusterIP: None
  selector: *labels
  # A pod that has lost the broker is not ready, yet its page, metrics and last factors are still wanted.
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: lsdf-stream
spec:
  serviceName: lsdf-stream
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: &pod
      app.kubernetes.io/name: lsdf-stream
  template:
    metadata:
      labels: *pod
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: lsdf-stream
          image: lsdf-stream:0.1.0
          args: [run, --config, /etc/lsdf-stream/config.yaml]
          env:
            - {name: LSDF_HTTP__TOKEN_FILE, value: /run/secrets/lsdf-stream/token}
            # BLAS counts the node's cores, not the pod's share of them.
            - {name: OPENBLAS_NUM_THREADS, value: "2"}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {cpu: "2", memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/lsdf-stream, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/lsdf-stream, readOnly: true}
            - {name: state, mountPath: /var/lib/lsdf-stream}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: lsdf-stream}}
        - {name: secrets, secret: {secretName: lsdf-stream}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
