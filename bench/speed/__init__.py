"""What Fuseline costs beside HAProxy, nginx and Envoy. Linux only: it reads /proc."""
