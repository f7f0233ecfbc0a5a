resources: [../worker]
nameSuffix: -association
labels:
  - pairs: {app.kubernetes.io/component: association}
    includeSelectors: true
