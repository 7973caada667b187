apiVersion: v2
name: fuseline
description: Injects a sidecar that gives every MCP tool and LLM model its own circuit breaker
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [circuit-breaker, mcp, llm, sidecar]
dependencies:
  # It lives in charts/, so that a checkout installs with no dependency step.
  - name: fuseline-library
    version: 0.1.0
