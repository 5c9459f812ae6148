# One mount on each node, at /var/cache/atoms/cache. Build the image from the Dockerfile, and name it below.
apiVersion: v1
kind: ConfigMap
metadata:
  name: atoms
data:
  config.toml: |
    [cache]
    path = "/var/cache/atoms/cache"
    max_size = "20GiB"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: atoms
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: atoms
  template:
    metadata:
      labels:
        app.kubernetes.io/name: atoms
    spec:
      # Lets the mount see that a reader in another pod was killed, and release it.
      hostPID: true
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      containers:
        - name: atoms
          image: registry.example.com/atoms:latest
          args: [mount, --foreground, --allow-other, --json, "--metrics=:9464"]
          securityContext:
            privileged: true # Bidirectional propagation needs it
          ports:
            - {name: metrics, containerPort: 9464}
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            failureThreshold: 6
          resources:
            requests: {cpu: 50m, memory: 128Mi}
          volumeMounts:
            - {name: config, mountPath: /etc/atoms, readOnly: true}
            - {name: parent, mountPath: /var/cache/atoms, mountPropagation: Bidirectional}
      volumes:
        - name: config
          configMap: {name: atoms}
        - name: parent
          hostPath: {path: /var/cache/atoms, type: DirectoryOrCreate}
