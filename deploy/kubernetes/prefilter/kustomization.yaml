resources: [../worker]
nameSuffix: -prefilter
labels:
  - pairs: {app.kubernetes.io/component: prefilter}
    includeSelectors: true
