"""The Python API, which needs no mount. Import it from `lsfs` itself."""
