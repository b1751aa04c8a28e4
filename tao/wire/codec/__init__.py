"""Thrift's binary and compact protocols."""
