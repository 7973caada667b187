"""One agent run in the OpenAI Agents SDK."""

import asyncio
import sys

from agents import Agent, OpenAIChatCompletionsModel, Runner
from agents.mcp import MCPServerStreamableHttp
from openai import AsyncOpenAI


async def run(tools_url, model_url):
    model = OpenAIChatCompletionsModel("scripted", AsyncOpenAI(base_url=model_url, api_key="test"))
    async with MCPServerStreamableHttp({"url": tools_url}) as server:
        agent = Agent(name="tester", model=model, mcp_servers=[server])
        result = await Runner.run(agent, "Use your tools.")
    return result.final_output


print(asyncio.run(run(*sys.argv[1:])))
