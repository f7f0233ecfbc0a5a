resources: [../worker]
nameSuffix: -promotion
labels:
  - pairs: {app.kubernetes.io/component: promotion}
    includeSelectors: true
