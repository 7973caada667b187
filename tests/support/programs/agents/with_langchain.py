"""One agent run in LangChain, with its MCP adapter."""

import asyncio
import sys

from langchain.agents import create_agent
from langchain_mcp_adapters.client import MultiServerMCPClient
from langchain_openai import ChatOpenAI


async def run(tools_url, model_url):
    servers = MultiServerMCPClient({"tools": {"transport": "streamable_http", "url": tools_url}})
    model = ChatOpenAI(model="scripted", base_url=model_url, api_key="test")
    agent = create_agent(model, await servers.get_tools())
    state = await agent.ainvoke({"messages": [{"role": "user", "content": "Use your tools."}]})
    return state["messages"][-1].content


print(asyncio.run(run(*sys.argv[1:])))
