"""Ollama and llama.cpp, serving one small model on loopback."""

import os
import re
import subprocess
from contextlib import contextmanager
from urllib.request import urlopen

from support.process import PATIENCE, TOOLS, Process, wait_until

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


def tool(path):
    assert (TOOLS / path).exists(), (
        f"{path} is missing: run scripts/tool ollama llama-server smollm2"
    )
    return TOOLS / path


class ServerProcess(Process):
    def kill(self):
        """Asks first, because a server that is killed leaves its model's process behind."""
        self._child.terminate()
        try:
            self._child.wait(PATIENCE)
        finally:
            super().kill()


class ModelServer:
    """Takes a free port when it first starts, and the same one after that."""

    def __init__(self, home):
        self.home = home
        self.port = 0
        self.process = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def environment(self):
        return {"HOME": str(self.home)}

    def launch(self):
        self.process = ServerProcess(*self.command(), env=self.environment())

    def ready(self):
        assert self.process.running, f"the server exited:\n{self.process.tail()}"
        listening = re.search(r"[Ll]istening on \S*127\.0\.0\.1:(\d+)", self.process.output())
        if not listening:
            return False
        self.port = int(listening[1])
        try:
            with urlopen(f"{self.url}/v1/models", timeout=PATIENCE):
                return True
        except OSError:
            return False

    def ensure_running(self):
        if not self.process:
            self.launch()
        wait_until(self.ready, "the server to start")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process = None


class Ollama(ModelServer):
    def command(self):
        return [tool("bin/ollama"), "serve"]

    def environment(self):
        return {
            **super().environment(),
            "OLLAMA_HOST": f"127.0.0.1:{self.port}",
            "OLLAMA_NO_CLOUD": "1",
            "OLLAMA_CONTEXT_LENGTH": str(CONTEXT),
        }

    def import_model(self):
        """Ollama converts the weights to GGUF, which is what llama.cpp reads too."""
        modelfile = self.home / "Modelfile"
        modelfile.write_text(MODELFILE % (tool("smollm2/model"), ANSWER_TOKENS))
        self._run("create", MODEL, "--file", modelfile)
        blob = re.search(r"^FROM (.+)$", self._run("show", MODEL, "--modelfile"), re.M)[1]
        (self.home / "gguf").mkdir()
        (self.home / f"gguf/{MODEL}.gguf").hardlink_to(blob)

    def _run(self, *arguments):
        command = [tool("bin/ollama"), *arguments]
        done = subprocess.run(
            command, env=self.environment(), capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout


class LlamaCpp(ModelServer):
    def __init__(self, home):
        super().__init__(home)
        self.weights = home / f"gguf/{MODEL}.gguf"

    def models(self):
        return ["--model", self.weights, "--alias", MODEL]

    @contextmanager
    def loading(self):
        """Listens and answers 503 for as long as a test needs, as it does with a large model.

        The small one loads too quickly to be caught at it, so this server reads a silent pipe.
        """
        self.stop()
        weights = self.weights
        self.weights = self.home / "silent.gguf"
        os.mkfifo(self.weights)
        try:
            self.launch()
            wait_until(lambda: "loading model" in self.process.output(), "the server to listen")
            yield
        finally:
            self.stop()
            self.weights.unlink()
            self.weights = weights

    def command(self):
        command = [tool("bin/llama-server"), *self.models(), "--chat-template", "chatml"]
        command += ["--host", "127.0.0.1", "--port", str(self.port), "--offline", "--no-webui"]
        command += ["--ctx-size", str(CONTEXT), "--n-predict", str(ANSWER_TOKENS)]
        return [*command, "--threads", "1", "--top-k", "1"]


class LlamaCppRouter(LlamaCpp):
    """Only in this mode does llama.cpp look at the model's name."""

    def models(self):
        return ["--models-dir", self.home / "gguf"]
