apiVersion: v2
name: example-agent
description: An agent that gets its sidecar from the library chart. manifests/ is rendered from it.
version: 0.1.0
dependencies:
  - name: fuseline-library
    alias: fuseline
    version: 0.1.0
    repository: file://../fuseline-library
