"""Has what the conformance suite asks for by name, which server-everything mostly lacks.

With it the scenarios that stream, call back and carry binary data pass, so comparing them
compares more than two failures.
"""

import anyio
from mcp import types
from mcp.server.mcpserver import Audio, Context, Image, MCPServer
from pydantic import BaseModel

from tests.support.programs.servers.hosting import serve

server = MCPServer("conformance", log_level="CRITICAL")
BYTES = bytes(range(256))
IMAGE = Image(data=BYTES, format="png")
EMBEDDED = types.EmbeddedResource(
    type="resource",
    resource=types.TextResourceContents(uri="test://embedded", mime_type="text/plain", text="text"),
)

for name, content in {
    "test_simple_text": "text",
    "test_image_content": IMAGE,
    "test_audio_content": Audio(data=BYTES, format="wav"),
    "test_embedded_resource": EMBEDDED,
    "test_multiple_content_types": ["text", IMAGE, EMBEDDED],
}.items():
    server.add_tool((lambda value: lambda: value)(content), name=name, description=name)


@server.tool(description="Fails")
def test_error_handling():
    raise ValueError("on purpose")


@server.tool(description="Reports progress")
async def test_tool_with_progress(ctx: Context):
    for progress in (0, 50, 100):
        await ctx.report_progress(progress, 100)
        await anyio.sleep(0.05)
    return "done"


@server.tool(description="Asks the model")
async def test_sampling(ctx: Context, prompt: str):
    message = types.SamplingMessage(role="user", content=types.TextContent(text=prompt))
    reply = await ctx.session.create_message(
        [message], max_tokens=100, related_request_id=ctx.request_id
    )
    return reply.content.text


class User(BaseModel):
    username: str
    email: str


@server.tool(description="Asks the user")
async def test_elicitation(ctx: Context, message: str):
    return str(await ctx.elicit(message, User))


@server.resource("test://static-text", description="Text")
def static_text():
    return "text"


@server.resource("test://static-binary", description="Bytes", mime_type="image/png")
def static_binary():
    return BYTES


@server.resource("test://template/{key}/data", description="A template")
def templated(key: str):
    return f"data for {key}"


@server.prompt(description="No arguments")
def test_simple_prompt():
    return "text"


@server.prompt(description="Two arguments")
def test_prompt_with_arguments(arg1: str, arg2: str):
    return f"{arg1} and {arg2}"


@server.prompt(description="A resource")
def test_prompt_with_embedded_resource(resourceUri: str):
    return {"role": "user", "content": EMBEDDED}


@server.prompt(description="An image")
def test_prompt_with_image():
    return {"role": "user", "content": IMAGE.to_image_content()}


serve(server.streamable_http_app())
