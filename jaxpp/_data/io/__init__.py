"""Readers and writers of columns, frames and records, on the host."""
