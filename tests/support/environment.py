"""A developer's proxy, keys, cluster or settings must reach neither the clients nor the binary."""

import os

from tests.support.paths import TOOLS

SETTINGS = (
    *("FUSELINE_", "TOOL_", "OTEL_"),
    *("ANTHROPIC_", "AWS_", "GEMINI_", "GOOGLE_", "OLLAMA_", "OPENAI_"),
    *("HELM_", "KUBE"),
)
# Without these, each falls back on the system's settings, a home folder or the metadata service.
NO_FALLBACKS = {
    "NO_PROXY": "*",
    "KUBECONFIG": os.devnull,
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_EC2_METADATA_DISABLED": "true",
}


def clean_environment() -> None:
    """Cleans this process's variables, and puts the pinned tools first on PATH."""
    for name in list(os.environ):
        if name.upper().endswith("_PROXY") or name.startswith(SETTINGS):
            del os.environ[name]
    os.environ.update(NO_FALLBACKS)
    os.environ["PATH"] = f"{TOOLS / 'bin'}{os.pathsep}{os.environ['PATH']}"


def bare_environment(**variables: str) -> dict[str, str]:
    """For a process that must inherit nothing but PATH."""
    return {"PATH": os.environ["PATH"], **variables}
