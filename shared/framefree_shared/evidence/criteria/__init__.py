"""The tests of separability."""
