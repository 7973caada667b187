# An example to start from. Every key is explained in docs/configuration.md.
# Edits take effect within a second; `fuseline check config/fuseline.yaml` tries one first.

listen:
  proxy: 127.0.0.1:7470 # the app calls http://127.0.0.1:7470/UPSTREAM/...
  admin: 127.0.0.1:7480 # /healthz, /ready, /health and /metrics

# What every upstream, tool and model inherits, key by key.
defaults:
  timeouts:
    connect: 5s
  breaker:
    failure_threshold: 5 # failures in a row that open a circuit
    # An open circuit probes after 0.5, 1, 2, 4, ... s. Setting recovery_timeout turns that off,
    # unless early_probes is set too.

upstreams:
  # An MCP server: give the client http://127.0.0.1:7470/search
  search:
    url: ${SEARCH_URL:-http://127.0.0.1:8000/mcp}
    protocol: mcp
    mcp:
      reply_as: tool_result # the model reads a refusal as the tool's own error, and its run goes on
    timeouts:
      request: 30s
    tools:
      # Each tool has a circuit of its own. List only those that differ.
      deep_research:
        timeouts: {request: 5m}
        breaker: {failure_threshold: 2}
      "lookup_*":
        timeouts: {request: 5s}

  # An LLM provider: give the client base_url http://127.0.0.1:7470/openai
  openai:
    url: ${OPENAI_URL:-https://api.openai.com/v1}
    timeouts:
      first_token: 60s
      idle: 30s
    # The caller's own key passes through. To keep the key out of the app, set it here:
    # headers:
    #   authorization: Bearer ${OPENAI_API_KEY}

  # A plain HTTP service, with one route that is guarded as a tool.
  billing:
    url: ${BILLING_URL:-http://127.0.0.1:8001}
    protocol: http
    tools:
      refund:
        match: POST /orders/*/refund
        timeouts: {request: 5s}
