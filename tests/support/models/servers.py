"""Ollama and llama.cpp, serving one small model on loopback."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.commands import Argument, run
from tests.support.http import fetch
from tests.support.paths import installed
from tests.support.process import Process
from tests.support.waiting import wait_until

MODEL = "smol"
CONTEXT = 512
ANSWER_TOKENS = 4

# With `top_k 1` a prompt always gets the same answer, whatever temperature the API implies.
MODELFILE = '''FROM "%s"
TEMPLATE """{{ range .Messages }}<|im_start|>{{ .Role }}
{{ .Content }}<|im_end|>
{{ end }}<|im_start|>assistant
"""
PARAMETER stop <|im_end|>
PARAMETER top_k 1
PARAMETER num_thread 1
PARAMETER num_predict %d
'''


class ServerProcess(Process):
    def kill(self) -> None:
        """Asks first, because a server that is killed leaves its model's process behind."""
        try:
            self.terminate()
        finally:
            super().kill()


class ModelServer:
    """Takes a free port when it first starts, and the same one after that."""

    def __init__(self, home: Path) -> None:
        self.home = home
        self.port = 0
        self.process: ServerProcess | None = None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def command(self) -> list[Argument]:
        raise NotImplementedError

    def environment(self) -> dict[str, str]:
        return {"HOME": str(self.home)}

    def launch(self) -> ServerProcess:
        self.process = ServerProcess(*self.command(), env=self.environment())
        return self.process

    def ready(self) -> bool:
        assert self.process, "the server was not launched"
        assert self.process.running, f"the server exited:\n{self.process.tail()}"
        listening = re.search(r"[Ll]istening on \S*127\.0\.0\.1:(\d+)", self.process.output())
        if not listening:
            return False
        self.port = int(listening[1])
        try:
            return fetch(f"{self.url}/v1/models").status == 200
        except OSError:
            return False

    def ensure_running(self) -> None:
        if not self.process:
            self.launch()
        wait_until(self.ready, "the server to start")

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process = None


class Ollama(ModelServer):
    def command(self) -> list[Argument]:
        return [installed("ollama", "env/bin/ollama"), "serve"]

    def environment(self) -> dict[str, str]:
        return {
            **super().environment(),
            "OLLAMA_HOST": f"127.0.0.1:{self.port}",
            "OLLAMA_NO_CLOUD": "1",
            "OLLAMA_CONTEXT_LENGTH": str(CONTEXT),
        }

    def import_model(self) -> None:
        """Ollama converts the weights to GGUF, which is what llama.cpp reads too."""
        modelfile = self.home / "Modelfile"
        modelfile.write_text(MODELFILE % (installed("smollm2", "model"), ANSWER_TOKENS))
        self._run("create", MODEL, "--file", modelfile)
        blob = re.findall(r"^FROM (.+)$", self._run("show", MODEL, "--modelfile"), re.M)[0]
        (self.home / "gguf").mkdir()
        (self.home / f"gguf/{MODEL}.gguf").hardlink_to(blob)

    def _run(self, *arguments: Argument) -> str:
        return run(installed("ollama", "env/bin/ollama"), *arguments, env=self.environment())


class LlamaCpp(ModelServer):
    def __init__(self, home: Path) -> None:
        super().__init__(home)
        self.weights = home / f"gguf/{MODEL}.gguf"

    def models(self) -> list[Argument]:
        return ["--model", self.weights, "--alias", MODEL]

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Listens and answers 503 for as long as a test needs, as it does with a large model.

        The small one loads too quickly to be caught at it, so this server reads a silent pipe.
        """
        self.stop()
        weights = self.weights
        self.weights = self.home / "silent.gguf"
        os.mkfifo(self.weights)
        try:
            self.launch().wait_for_text("loading model")
            yield
        finally:
            self.stop()
            self.weights.unlink()
            self.weights = weights

    def command(self) -> list[Argument]:
        command = [
            installed("llama-server", "env/bin/llama-server"),
            *self.models(),
            "--chat-template",
            "chatml",
        ]
        command += ["--host", "127.0.0.1", "--port", str(self.port), "--offline", "--no-webui"]
        command += ["--ctx-size", str(CONTEXT), "--n-predict", str(ANSWER_TOKENS)]
        return [*command, "--threads", "1", "--top-k", "1"]


class LlamaCppRouter(LlamaCpp):
    """Only in this mode does llama.cpp look at the model's name."""

    def models(self) -> list[Argument]:
        return ["--models-dir", self.home / "gguf"]
