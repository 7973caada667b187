image: my-agent:1.0

# The library chart's values.
fuseline:
  configText: |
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
