"""The real binary in front of Ollama and llama.cpp."""
