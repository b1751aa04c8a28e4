"""Reading a real node's HTTP pages."""

import re
from collections import namedtuple
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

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
