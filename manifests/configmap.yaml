# Generated from charts/ by `make manifests`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: "fuseline"
  labels:
    app.kubernetes.io/instance: "agent"
    fuseline.io/config: "true"
data:
  fuseline.yaml: |
    defaults:
      breaker:
        failure_threshold: 5
    upstreams:
      search:
        url: http://mcp-search:8080/mcp
        mcp: {reply_as: tool_result}
        timeouts: {request: 30s}
      openai:
        url: https://api.openai.com/v1
