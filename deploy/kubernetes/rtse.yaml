# Every pod sees every site file, and runs those that fall to its shard. Keep `replicas` and the N of --shard equal.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rtse
spec:
  serviceName: rtse
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: rtse}
  template:
    metadata:
      labels: {app: rtse}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: rtse}
      containers:
        - name: rtse
          image: rtse:0.1.0  # as you built and pushed it
          args: [run, /etc/rtse, --shard, "$(SHARD)/3", --http, "0.0.0.0:9464", --log-json]
          env:
            - name: SHARD
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sites, mountPath: /etc/rtse, readOnly: true}
            - {name: secrets, mountPath: /run/secrets, readOnly: true}
            - {name: data, mountPath: /var/lib/rtse}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: sites  # models over 1 MB need a shared volume instead
          configMap: {name: rtse-sites}
        - name: secrets
          secret: {secretName: rtse-mqtt, defaultMode: 288}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: rtse
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a pod that has lost its broker is the one to scrape
  selector: {app: rtse}
  ports:
    - {name: http, port: 9464}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rtse
spec:
  podSelector:
    matchLabels: {app: rtse}
  policyTypes: [Ingress]
  ingress:  # HTTP has no authentication: only pods with this label may read it
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {rtse-reader: "true"}
      ports:
        - port: http
