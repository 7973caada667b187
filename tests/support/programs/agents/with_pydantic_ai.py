"""One agent run in Pydantic AI."""

import asyncio
import sys

from pydantic_ai import Agent
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider


async def run(tools_url, model_url):
    model = OpenAIChatModel("scripted", provider=OpenAIProvider(base_url=model_url, api_key="test"))
    # By default Pydantic AI ends a run at a tool's second error in a row, whoever sent it.
    tools = MCPToolset(tools_url, tool_error_behavior="failed")
    result = await Agent(model, toolsets=[tools]).run("Use your tools.")
    return result.output


print(asyncio.run(run(*sys.argv[1:])))
