"""The LLM providers: their SDKs, their wire formats, and stand-ins for their servers."""
