"""Tests of the command line and the Python API that need no mount."""
