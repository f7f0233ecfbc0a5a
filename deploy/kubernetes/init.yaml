# Workers wait until this has run. Give it the sensors file first:
#   kubectl create configmap skyledger-sensors --from-file sensors.toml
# A catalogue is too large for a ConfigMap: mount a volume and add --catalogue, or run
# `skyledger init` from any machine that reaches Kafka and Redis.
apiVersion: batch/v1
kind: Job
metadata:
  name: skyledger-init
spec:
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: init
          image: skyledger
          args: [init, --sensors, /input/sensors.toml]
          envFrom:
            - configMapRef: {name: skyledger}
            - secretRef: {name: skyledger}
          volumeMounts:
            - {name: sensors, mountPath: /input, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: sensors
          configMap: {name: skyledger-sensors}
