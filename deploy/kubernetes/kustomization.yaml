# kubectl apply -k deploy/kubernetes
# Bring your own Kafka and Redis, and put whatever holds a password into a secret:
#   kubectl create secret generic skyledger --from-literal SKYLEDGER_REDIS=rediss://...
resources: [init.yaml, tracklets, prefilter, association, promotion]

images:
  - name: skyledger
    newName: skyledger  # where you pushed deploy/Dockerfile's image

configMapGenerator:
  - name: skyledger
    literals:
      - SKYLEDGER_KAFKA=kafka:9092
      - SKYLEDGER_NAMESPACE=skyledger
      - SKYLEDGER_THREADS=1  # to match the CPU that a worker requests
