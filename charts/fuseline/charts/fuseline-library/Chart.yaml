apiVersion: v2
name: fuseline-library
description: Adds the Fuseline sidecar to your own chart, with no webhook
type: library
version: 0.1.0
appVersion: 0.1.0
