"""The leading agent."""
