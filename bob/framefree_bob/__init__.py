"""The answering agent."""
