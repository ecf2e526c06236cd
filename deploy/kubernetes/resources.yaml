apiVersion: v1
kind: Namespace
metadata: { name: shop }
---
apiVersion: v1
kind: Service
metadata: { name: shop-peers }
spec:
  clusterIP: None
  # No pod is ready until a majority have found each other, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: { app: shop }
  ports:
    - { name: grpc, port: 7001 }
    - { name: peer, port: 7101 }
    - { name: https, port: 7201 }
---
# Ready replicas only, for clients without the interceptor. The certificates must list this name too.
apiVersion: v1
kind: Service
metadata: { name: shop }
spec:
  selector: { app: shop }
  ports:
    - { name: grpc, port: 7001 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: shop }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: shop } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: shop }
spec:
  replicas: 3
  serviceName: shop-peers
  # The default would wait for the first pod to be ready, which it cannot be alone. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector: { matchLabels: { app: shop } }
  template:
    metadata:
      labels: { app: shop }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # So that the pod's first process collects those that a killed handler leaves behind.
      shareProcessNamespace: true
      terminationGracePeriodSeconds: 15
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector: { matchLabels: { app: shop } }
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: eropsar
          image: eropsar
          args: [serve]
          env:
            - { name: EROPSAR_ID, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
          ports:
            - { name: grpc, containerPort: 7001 }
            - { name: peer, containerPort: 7101 }
            - { name: https, containerPort: 7201 }
          startupProbe:
            httpGet: { path: /healthz, port: https, scheme: HTTPS }
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: restarting the replicas that are left would never bring a majority back.
          livenessProbe:
            httpGet: { path: /healthz, port: https, scheme: HTTPS }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: https, scheme: HTTPS }
            periodSeconds: 2
            timeoutSeconds: 2
          # No CPU limit: to its peers, a throttled replica looks like a crashed one.
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: config, mountPath: /etc/eropsar/eropsar.yaml, subPath: eropsar.yaml, readOnly: true }
            - { name: certs, mountPath: /etc/eropsar/certs, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: {} }
        - { name: config, configMap: { name: shop-config } }
        - { name: certs, secret: { secretName: shop-certs, defaultMode: 288 } } # 0440
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 10Gi } }
