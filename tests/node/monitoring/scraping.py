"""Reading a real node's HTTP pages, and the tools that check what reads them."""

import os
import re
import shutil
import subprocess
from collections import namedtuple
from http.client import HTTPConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT

Answer = namedtuple("Answer", "status text headers")


def http_port(node):
    return int(re.findall(r"status page is at http://127.0.0.1:(\d+)", node.log)[-1])


def get(node, path, method="GET"):
    connection = HTTPConnection("127.0.0.1", http_port(node), timeout=30)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return Answer(response.status, response.read().decode(), response.headers)
    finally:
        connection.close()


def metrics(node):
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in text_string_to_metric_families(get(node, "/metrics").text)
        for sample in family.samples
    }


def exported(node):
    return set(re.findall(r"^# TYPE (\S+)", get(node, "/metrics").text, re.MULTILINE))


def find_tool(name):
    """Without it the test is skipped, or fails in CI."""
    program = shutil.which(name) or shutil.which(name, path=ROOT / "build" / name)
    return program or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def promtool(*words):
    done = subprocess.run([find_tool("promtool"), *words], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
