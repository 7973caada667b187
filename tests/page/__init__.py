"""The live page, in Chromium."""
