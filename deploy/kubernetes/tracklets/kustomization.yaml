resources: [../worker]
nameSuffix: -tracklets
labels:
  - pairs: {app.kubernetes.io/component: tracklets}
    includeSelectors: true
