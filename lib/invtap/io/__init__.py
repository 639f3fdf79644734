"""Readers and writers, one module a format: files in, model out."""
