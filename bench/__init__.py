"""The benchmarks, which put Fuseline beside other proxies."""
